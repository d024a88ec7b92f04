"""What a sweep's result depends on, as digests that are the same in every process.

Numbers count by their values, and code by its trace. A trace goes through jaxr0 and JAX too, so only
traces made by the same versions can be compared. Otherwise some saved rows are computed again.
"""

import functools
import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxr0._core.compilation.digest import Digest, checksum
from jaxr0._core.compilation.identity import Arguments
from jaxr0._core.runtime import in_32_bits
from jaxr0._model.parameters import parameters, with_values

from .kernel import identity_of_chunk
from .rows import Rows

_CODE = "the code of the function or the model, or a value that it reads"


@functools.cache
def _tracer() -> str:
    """A digest of the libraries that make a trace. jaxr0 counts by its source, as its version seldom changes."""
    import diffrax
    import equinox

    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    versions = [package.__version__ for package in (jax, diffrax, equinox)]
    return Digest(versions, [path.read_text(encoding="utf-8") for path in sources]).text


def _in_format_1(value: object) -> str:
    """The digest that format 1 kept of plain data."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.asarray(value)
        text = " ".join([type(value).__name__, *map(_in_format_1, (array.dtype.str, array.shape, checksum(array)))])
    elif isinstance(value, tuple | dict):
        text = " ".join([type(value).__name__, *map(_in_format_1, value.items() if isinstance(value, dict) else value)])
    else:
        text = repr(value)
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


class Provenance(NamedTuple):
    """What a sweep depends on. The keys name each item for an error message, which gives the first that differs."""

    data: dict[str, object]  # comparable between any versions
    structure: dict[str, object]  # comparable only if the same libraries traced both
    code: str  # the digest of the trace
    is_fully_traced: bool  # false if the code calls back into Python, where no trace follows

    def header(self) -> dict[str, Any]:
        digests = {label: Digest(value).text for label, value in (self.data | self.structure).items()}
        return {"digests": digests | {_CODE: self.code}, "traced_by": _tracer()}

    def can_compare_code_with(self, saved: Mapping[str, Any]) -> bool:
        """Does the absence of a `difference` show that the code is the same?"""
        return self.is_fully_traced and saved.get("traced_by") == _tracer()

    def difference(self, saved: Mapping[str, Any]) -> str | None:
        """The first item that differs from a saved `header`. Format 1's digests of bytecode are ignored."""
        if "digests" not in saved:
            before, now = saved, {label: _in_format_1(value) for label, value in self.data.items()}
        else:
            before, now = saved["digests"], self.header()["digests"]
            if saved["traced_by"] != _tracer():
                now = {label: now[label] for label in self.data}
        return next((label for label, digest in before.items() if now.get(label, digest) != digest), None)


def provenance_of(fn: Callable, model: eqx.Module, rows: Rows) -> Provenance:
    identity = identity_of_chunk(fn, model, rows.chunk(0, 1))
    # What the model holds for a swept parameter is never used.
    model = with_values(model, {name: values[0] for name, values in rows.chunk(0, 1).items()})
    data = {
        "the precision": in_32_bits(),
        "the grid or samples": (rows.dimensions, rows.values),
        **{
            f"the parameter {name!r}": value
            for name, (value, _) in parameters(model).items()
            if name not in rows.values
        },
    }
    structure = {
        "the model's class": type(model).__name__,
        "the model": Arguments.split(model)[1],
        "the function": Arguments.split(fn)[1],
    }
    return Provenance(data, structure, identity.text, not identity.opaque)
