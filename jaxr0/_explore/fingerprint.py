"""Digests of what a sweep's result depends on, which are the same in every process.

The user's own code counts by its bytecode and by all that it reads. Installed code counts by
its name, so that an upgrade does not orphan a sweep.
"""

import dataclasses
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._core.runtime import in_32_bits
from .._core.surroundings import _is_library, _names_read
from .._model.parameters import parameters, with_values
from .rows import Rows

_PLAIN = (bool, int, float, complex, str, bytes, type(None), type(...))
_SPECIAL_METHODS = ("__call__", "__getitem__", "__getattr__", "__post_init__")
_DEEPEST = 40


def is_users(module_name: str | None) -> bool:
    package = (module_name or "").partition(".")[0]
    return package not in sys.stdlib_module_names and not _is_library(module_name)


def _home(owner: Any) -> str | None:
    """The module whose code this is. A wrapper's `__module__` is that of what it wraps."""
    return owner.__module__ if isinstance(owner, type) else owner.__globals__.get("__name__", owner.__module__)


def _name(owner: Any) -> str:
    return owner.__qualname__ if isinstance(owner, type) else owner.__code__.co_qualname


def _closure(function: Any) -> Iterator[tuple[str, Any]]:
    yield "the defaults", (function.__defaults__, function.__kwdefaults__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not assigned yet
            yield name, None


class _Reader:
    def __init__(self) -> None:
        self.owners: list[Any] = []  # the user's classes and functions, as they are met
        self.modules: set[str] = set()
        self._open: list[int] = []
        self._attributes: tuple[str, ...] = ()

    def digest(self, value: Any) -> str:
        if type(value) in _PLAIN:
            text = repr(value)
        elif id(value) in self._open or len(self._open) > _DEEPEST:
            text = "..."
        else:
            self._open.append(id(value))
            text = " ".join([type(value).__name__, *map(self.digest, self._parts(value))])
            self._open.pop()
        return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]

    def _code_parts(self, owner: Any) -> Any:
        if is_users(_home(owner)):
            if owner not in self.owners:
                self.owners.append(owner)
                self.modules.add(_home(owner) or "")
            return _name(owner), self.owners.index(owner)
        package = (owner.__module__ or "").partition(".")[0]
        if isinstance(owner, type) or getattr(sys.modules.get(owner.__module__), owner.__name__, None) is owner:
            return package, owner.__qualname__
        return _name(owner), *_closure(owner)  # such as what jax.grad returns

    def _parts(self, value: Any) -> Any:
        if isinstance(value, type | types.FunctionType):
            return self._code_parts(value)
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable
        if isinstance(value, types.ModuleType):
            if not is_users(value.__name__):
                return (value.__name__,)
            self.modules.add(value.__name__)
            return [(name, vars(value)[name]) for name in self._attributes if name in vars(value)]
        if isinstance(value, jax.Array) and jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key):
            return str(value.dtype), jax.random.key_data(value)
        if isinstance(value, jax.Array | np.ndarray | np.generic) and not np.ma.isMaskedArray(value):
            array = np.asarray(value)
            if array.dtype.hasobject:
                return array.shape, array.tolist()
            return array.dtype.str, array.shape, hashlib.sha256(array.ravel().view(np.uint8).data).hexdigest()
        if type(value) in (tuple, list):
            return value
        if isinstance(value, set | frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, Mapping) and type(value) in (dict, types.MappingProxyType):
            return list(value.items())
        if isinstance(value, eqx.Module):
            return type(value), *((f.name, getattr(value, f.name, None)) for f in dataclasses.fields(value))
        if isinstance(value, property | types.MethodType):
            return [getattr(value, name, None) for name in ("fget", "__func__", "__self__")]
        return self._object_parts(value)

    def _object_parts(self, value: Any) -> Any:
        try:
            if type(value).__module__.startswith("pandas") and hasattr(value, "axes"):
                return [np.asarray(part) for part in (value, *value.axes)]
            if callable(value) and hasattr(value, "__wrapped__") or isinstance(value, classmethod):
                return [getattr(value, name, None) for name in ("__wrapped__", "jvp", "fwd", "bwd")]
            # Whatever would be pickled is its state.
            reduced = value.__reduce_ex__(4)
            return [list(part) if isinstance(part, Iterator) else part for part in reduced]
        except Exception:  # a lock or an open file
            return (type(value),)

    def _slots(self, owner: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(owner, type):
            fields = getattr(owner, "__dataclass_fields__", {}) if issubclass(owner, eqx.Module) else {}
            # A field's default does not matter: the instance holds the value.
            defaults = {field.name for field in dataclasses.fields(owner)} if fields else set()
            yield "the bases", owner.__bases__
            for name, value in vars(owner).items():
                if name in _SPECIAL_METHODS or not (name.startswith("__") or name in defaults):
                    yield name, value
            return
        names, self._attributes = _names_read(owner.__code__)
        yield "the code", owner.__code__
        yield from _closure(owner)
        yield from ((name, owner.__globals__.get(name)) for name in dict.fromkeys(names))

    def code(self) -> dict[str, str]:
        """Digests of what the classes and functions met so far hold and read, and so on."""
        digests: dict[str, str] = {}
        for owner in self.owners:  # grows as it goes
            for name, value in self._slots(owner):
                label = f"{name} in {_name(owner)}"
                digests[label] = self.digest((digests.get(label), value))
        return digests


def users_modules(value: Any) -> set[str]:
    """The modules, not installed, whose code or globals `value` reaches."""
    reader = _Reader()
    reader.digest(value)
    reader.code()
    return reader.modules


def fingerprint(fn: Any, model: Any, rows: Rows) -> dict[str, str]:
    """Each digest under a phrase that names its subject, the most telling first."""
    reader = _Reader()
    # What the model holds for a swept parameter is never used.
    model = with_values(model, dict.fromkeys(rows.values, 0.0))
    subjects: Mapping[str, Any] = {
        "the precision": in_32_bits(),
        "the model's class": type(model),
        "the grid or samples": (rows.dimensions, rows.values),
        **{f"the parameter {name!r}": value for name, (value, _) in parameters(model).items()},
        "the function": fn,
        "the model": model,
    }
    return {label: reader.digest(value) for label, value in subjects.items()} | reader.code()
