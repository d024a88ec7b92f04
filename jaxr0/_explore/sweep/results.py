"""The rows of a sweep that are done so far, and their form as a Dataset."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxr0._core.checks import Status
from jaxr0._core.messages import worded

from .rows import Rows, inner_dimensions
from .running import Chunk

if TYPE_CHECKING:
    import xarray

NOT_DONE = -1
FLAGS = ("reason", "ok", "status")
STATUS_ATTRIBUTES = {
    "flag_values": [NOT_DONE, *map(int, Status)],
    "flag_meanings": " ".join(["NOT_DONE", *Status.__members__]),
}


def reasons(status: np.ndarray) -> np.ndarray:
    """Each code in words. The rows share the strings, so each costs one pointer."""
    words = np.full(256, "unknown", object)
    words[list(Status)] = [code.name.lower().replace("_", " ") for code in Status]
    words[[Status.OK, NOT_DONE]] = "", "not done"
    return words[status]


class Results:
    """Flat arrays with an entry for each row."""

    def __init__(self, rows: Rows):
        self.rows = rows
        self.variables: dict[str, np.ndarray] = {}
        self.status = np.full(rows.total, NOT_DONE, np.int8)

    def allocate(self, like: dict[str, np.ndarray]) -> None:
        count = len(self.status)
        self.variables = {name: np.full((count, *v.shape[1:]), np.nan, v.dtype) for name, v in like.items()}

    def add(self, chunk: Chunk) -> int:
        """Returns the number of rows that were not done before. The others keep their values."""
        span = slice(chunk.first, chunk.first + len(chunk.status))
        new = self.status[span] == NOT_DONE
        chosen = slice(None) if new.all() else new
        for name, values in chunk.variables.items():
            self.variables[name][span][chosen] = values[: len(new)][chosen]
        self.status[span][chosen] = chunk.status[: len(new)][chosen]
        return int(np.count_nonzero(new))

    def failures(self) -> str | None:
        """How many rows failed, why, and where first."""
        failed = self.status != Status.OK
        if not failed.any():
            return None
        codes, counts = np.unique(self.status[failed], return_counts=True)
        tally = ", ".join(f"{count} {reason}" for count, reason in zip(counts, reasons(codes), strict=True))
        first = {name: values[0].tolist() for name, values in self.rows.chunk(int(np.argmax(failed)), 1).items()}
        return f"{counts.sum()} of {failed.size} rows failed ({tally}). The first is at {first}: " + worded(
            "<one_row: call the function on that model> for the full message."
        )

    def dimensions_of(self, name: str) -> tuple[str, ...]:
        inner = self.variables[name].ndim - 1 if name in self.variables else 0
        return (*self.rows.dimensions, *inner_dimensions(name, inner))

    def columns(self, span: slice = slice(None)) -> dict[str, np.ndarray]:
        """The variables and then the flags, with `status` last."""
        status = self.status[span]
        flags = dict(zip(FLAGS, (reasons(status), status == Status.OK, status), strict=True))
        return {name: values[span] for name, values in self.variables.items()} | flags

    def dataset(self) -> "xarray.Dataset":
        import xarray

        shape, data = tuple(self.rows.dimensions.values()), dict[str, Any]()
        for name, values in self.columns().items():
            attributes = STATUS_ATTRIBUTES if name == "status" else None
            # The fast path keeps pandas from inspecting and copying every string.
            values = values.reshape(shape + values.shape[1:])
            data[name] = xarray.Variable(self.dimensions_of(name), values, attributes, fastpath=True)
        return xarray.Dataset(data, self.rows.coordinates())
