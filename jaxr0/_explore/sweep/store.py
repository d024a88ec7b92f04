"""A sweep's output as a Zarr store that is valid at every moment.

The store appears by one rename, with every row marked as not done. Rows are then saved in blocks.
Each file of a block is replaced whole, and `status` comes last, so it alone says what is done.
"""

import importlib.metadata
import json
import math
import secrets
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from jaxr0._core.checks import Status

from .provenance import Provenance
from .results import FLAGS, NOT_DONE, STATUS_ATTRIBUTES, Results
from .running import Chunk

FORMAT = 2
_BLOCKS = 128  # few enough files for a shared disk, and a kill loses about 1% of the work
_LARGEST_BLOCK = 1 << 20  # rows; 8 MB of one variable
_UNTOUCHED = "It has not been changed. Choose another path, or delete it to start again."
# A row that is computed again must agree with the saved one. Another processor or version may change its digits up to
# the verbs' tolerances: 1e-6 by default, with a margin of 10, and 1e-3 in 32 bits.
_RTOL_IN_64_BITS, _RTOL_IN_32_BITS = 1e-5, 1e-3
# Values near zero are compared on the scale of the chunk's largest value, or on this least scale.
_ATOL_AS_SHARE, _LEAST_SCALE = 1e-9, 1e-6
# Xarray cannot mask or compare text of variable length, which format 1 used.
_TEXT = "<U32"
_FILLS = {"reason": "not done", "ok": False, "status": NOT_DONE}


def _block_shape(shape: tuple[int, ...], rows: int) -> tuple[int, ...]:
    """The largest box of at most `rows` rows that follow one another."""
    return tuple(int(np.clip(rows // math.prod(shape[axis + 1 :]), 1, shape[axis])) for axis in range(len(shape)))


def _read_header(path: Path) -> dict[str, Any]:
    try:
        header = json.loads((path / "zarr.json").read_bytes())["attributes"]
        version = header["jaxr0_sweep_format"]
    except (OSError, ValueError, KeyError, TypeError):
        raise FileExistsError(f"{path} exists and is not the output of a sweep. Choose another path.") from None
    if version not in (1, FORMAT):
        raise ValueError(f"{path} has sweep format {version}, but this jaxr0 writes format {FORMAT}. Upgrade jaxr0.")
    return header


class Store:
    """The saved form of `results`. It loads what is at `path` if that is the same sweep, and otherwise refuses.

    Attributes:
        header: the store's attributes, or None until the store exists.
        knows_the_code: whether the saved digests show that the user's code is unchanged.
    """

    def __init__(self, path: Path, results: Results, provenance: Provenance):
        self.path, self.results, self._provenance = path, results, provenance
        self.knows_the_code = True
        self.shape = tuple(results.rows.dimensions.values())
        self.header: dict[str, Any] | None = None
        if not path.parent.is_dir():
            raise FileNotFoundError(f"Cannot write {path}: there is no folder {path.parent}.")
        if path.exists() and not (path.is_dir() and not any(path.iterdir())):
            self.header = _read_header(path)
            saved = json.loads(self.header["fingerprint"])
            if label := provenance.difference(saved):
                raise ValueError(f"{path} belongs to another sweep, which differs in {label}. {_UNTOUCHED}")
            self.knows_the_code = provenance.can_compare_code_with(saved)
            self._open()
            self._load()

    def _open(self) -> None:
        assert self.header is not None
        names = [*self.header["variables"], *FLAGS]
        try:
            self._arrays: dict[str, Any] = {name: zarr.open_array(self.path / name, mode="r+") for name in names}
        except (OSError, ValueError) as error:
            raise ValueError(f"{self.path} is damaged: {error}. {_UNTOUCHED}") from error
        self._block = self._arrays["status"].chunks
        corners = np.meshgrid(*map(np.arange, [0] * len(self.shape), self.shape, self._block), indexing="ij")
        self._edges = np.append(np.ravel_multi_index(tuple(corners), self.shape), math.prod(self.shape))
        self._unsaved = set(range(len(self._edges) - 1))

    def _place(self, block: int) -> tuple[slice, tuple[slice, ...]]:
        """A block's rows, and its box in the grid."""
        first, end = map(int, self._edges[block : block + 2])
        corners = zip(np.unravel_index(first, self.shape), np.unravel_index(end - 1, self.shape), strict=True)
        return slice(first, end), tuple(slice(int(low), int(high) + 1) for low, high in corners)

    def _load(self) -> None:
        results, extent = self.results, len(self.shape)
        inner = {name: array for name, array in self._arrays.items() if name not in FLAGS}
        results.allocate({name: np.empty((0, *array.shape[extent:]), array.dtype) for name, array in inner.items()})
        for block in sorted(self._unsaved):
            span, box = self._place(block)
            try:
                status = self._arrays["status"][box].ravel()
                if np.any(status == NOT_DONE):
                    continue
                saved = {n: a[box].reshape(len(status), *a.shape[extent:]) for n, a in self._arrays.items()}
            except (RuntimeError, ValueError):  # a file cut short by a power failure: do the block again
                continue
            ok = status == Status.OK
            whole = np.array_equal(saved["ok"], ok) and not np.any(saved["reason"] == _FILLS["reason"])
            if whole and not any(np.isnan(saved[name][ok]).any() for name in inner):
                results.add(Chunk(span.start, {name: saved[name] for name in inner}, status))
                self._unsaved.remove(block)

    def _write_empty(self, folder: Path, size: int) -> None:
        """The header, the coordinates, and arrays in which no row is done."""
        results = self.results
        header = {
            "jaxr0_sweep_format": FORMAT,
            "jaxr0_version": importlib.metadata.version("jaxr0"),
            "chunk_size": size,
            "variables": list(results.variables),
            "fingerprint": json.dumps(self._provenance.header()),
        }
        group, coordinates = zarr.create_group(folder, zarr_format=3, attributes=header), results.rows.coordinates()
        for name, (dimensions, values) in coordinates.items():
            chunks = (min(len(values), _LARGEST_BLOCK), *values.shape[1:])
            group.create_array(name, data=values, chunks=chunks, dimension_names=dimensions, fill_value=np.nan)
        labels = " ".join(name for name in coordinates if name not in results.rows.dimensions)
        block = _block_shape(self.shape, min(max(size, len(results.status) // _BLOCKS), _LARGEST_BLOCK))
        for name, values in results.columns(slice(0)).items():
            group.create_array(
                name,
                shape=self.shape + values.shape[1:],
                chunks=block + tuple(max(length, 1) for length in values.shape[1:]),
                dtype=_TEXT if name == "reason" else values.dtype,
                fill_value=_FILLS.get(name, np.nan),
                compressors=ZstdCodec(level=1, checksum=True),
                dimension_names=results.dimensions_of(name),
                attributes=(STATUS_ATTRIBUTES if name == "status" else {})
                | ({"coordinates": labels} if labels else {}),
            )
        zarr.consolidate_metadata(folder)  # xarray warns without this summary

    def _create(self, size: int) -> None:
        for name in [*self.results.variables, *self.results.rows.values]:
            if not name.strip(".") or "/" in name or "\\" in name or name.startswith("__") or name == "zarr.json":
                raise ValueError(f"{name!r} cannot name a variable in a Zarr store: rename it.")
        scratch = self.path.with_name(f".{self.path.name}.{secrets.token_hex(4)}.partial")
        try:
            with warnings.catch_warnings():  # both are what xarray itself writes
                warnings.filterwarnings("ignore", "Consolidated metadata|The data type .* does not have a Zarr V3 spec")
                self._write_empty(scratch, size)
            if self.path.is_dir():
                self.path.rmdir()  # fails unless it is still empty
            scratch.rename(self.path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        self.header = _read_header(self.path)
        self._open()

    def confirm(self, chunk: Chunk) -> None:
        """Compare a chunk with its saved rows. This sees what no trace can, such as the work of a callback."""
        span, saved = slice(chunk.first, chunk.first + len(chunk.status)), self.results.variables
        status = self.results.status[span]
        done, fresh = status != NOT_DONE, {name: values[: len(status)] for name, values in chunk.variables.items()}

        def agrees(name: str) -> bool:
            old, new = saved[name][span][done], fresh[name][done]
            atol = _ATOL_AS_SHARE * np.max(np.abs(old[np.isfinite(old)]), initial=_LEAST_SCALE)
            rtol = _RTOL_IN_64_BITS if old.dtype == np.float64 else _RTOL_IN_32_BITS
            return old.shape == new.shape and np.allclose(new, old, rtol=rtol, atol=atol, equal_nan=True)

        if set(fresh) != set(saved) or not all(map(agrees, saved)):
            raise ValueError(
                f"{self.path} belongs to another sweep: rows saved there now give other values. Has the function, the "
                f"model, or a file or a package that they use changed? {_UNTOUCHED}"
            )

    def save(self, chunk: Chunk) -> None:
        """Write the blocks that this chunk has completed."""
        if self.header is None:
            self._create(len(chunk.status))
        low, high = np.searchsorted(self._edges, [chunk.first, chunk.first + len(chunk.status) - 1], "right") - 1
        for block in sorted(self._unsaved.intersection(range(low, high + 1))):
            span, box = self._place(block)
            if self.results.status[span].min() == NOT_DONE:
                continue
            if not self.path.exists() or _read_header(self.path) != self.header:
                raise RuntimeError(f"{self.path} was removed or replaced while the sweep was writing to it.")
            for name, values in self.results.columns(span).items():
                self._arrays[name][box] = values.reshape(*(part.stop - part.start for part in box), *values.shape[1:])
            self._unsaved.remove(block)
