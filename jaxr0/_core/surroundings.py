"""Noticing edits to the globals, closures and class attributes that users' code reads.

JAX bakes these into compiled code, so that in a notebook an edit would silently do nothing.
"""

import dis
import functools
import sys
import sysconfig
import threading
import types
import weakref
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

_PLAIN = (bool, int, float, str, np.generic, type(None))
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


@functools.cache
def _is_library(module_name: str | None) -> bool:
    if module_name is not None and module_name.partition(".")[0] in ("jaxr0", "builtins", "abc"):
        return True
    path = getattr(sys.modules.get(module_name or ""), "__file__", None) or ""
    return module_name != "__main__" and path.startswith(_INSTALLED)


@functools.lru_cache(maxsize=1024)
def _names_read(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The globals that code loads, and the attributes."""
    loads = [(step.opname, step.argval) for step in dis.get_instructions(code)]
    nested = [_names_read(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)]
    return (
        tuple(name for op, name in loads if op == "LOAD_GLOBAL") + sum((inner[0] for inner in nested), ()),
        tuple(name for op, name in loads if op in ("LOAD_ATTR", "LOAD_METHOD"))
        + sum((inner[1] for inner in nested), ()),
    )


def _slots(owner: Any) -> Iterator[tuple[str, Any]]:
    """What a class holds, or what a function reads besides its arguments."""
    if isinstance(owner, type):
        yield "bases", owner.__bases__
        yield from (item for item in vars(owner).items() if item[0] == "__call__" or item[0][:2] != "__")
        return
    yield "defaults", owner.__defaults__
    for name, cell in zip(owner.__code__.co_freevars, owner.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not assigned yet
            yield name, None
    if not _is_library(owner.__module__):
        names, attributes = _names_read(owner.__code__)
        for name in names:
            value = owner.__globals__.get(name)
            if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
                yield from ((f"{name}.{inner}", vars(value).get(inner)) for inner in attributes)
            yield name, value


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any):
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _describe(value: Any, owners: list, depth: int = 0) -> Any:
    """Changes when the numbers in `value` do. Classes and functions met on the way join `owners`."""
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, np.ndarray):
        return value.shape, hash(value.tobytes())
    if isinstance(value, jax.Array):
        return _Same(value)
    if isinstance(value, type | types.FunctionType):
        if not (isinstance(value, type) and _is_library(value.__module__)):
            owners.append(value)
        return weakref.ref(value)
    if depth > 6 or isinstance(value, types.ModuleType):
        return None
    if isinstance(value, tuple | list):
        parts = value
    elif isinstance(value, dict):
        parts = value.values()
    elif isinstance(value, functools.partial):
        parts = value.func, value.args, value.keywords
    elif isinstance(value, types.MethodType):
        parts = value.__func__, value.__self__
    elif isinstance(value, eqx.Module | types.SimpleNamespace) or not _is_library(type(value).__module__):
        parts = type(value), *getattr(value, "__dict__", {}).values()
    elif hasattr(value, "to_numpy"):  # a pandas table
        parts = (value.to_numpy(),)
    else:  # a property, or a method that Equinox has wrapped
        parts = getattr(value, "fget", None), getattr(value, "method", None), getattr(value, "__func__", None)
    return tuple(_describe(part, owners, depth + 1) for part in parts)


class _Record:
    def __init__(self) -> None:
        self.last: dict[str, Any] = {}
        self.written_by_itself: set[str] = set()  # such as a counter of calls
        self.edits = 0


_records: "weakref.WeakKeyDictionary[Any, _Record]" = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def edits(roots: Iterable[Any], just_ran: bool = False) -> Hashable:
    """A value that differs once anything that the roots' code reads has been edited.

    Call it with `just_ran` after that code has run, so that what it writes itself is ignored.
    """
    owners: list = []
    _describe(list(roots), owners)
    counts: dict[int, int] = {}
    with _lock:
        for owner in owners:  # grows as it goes
            if id(owner) not in counts:
                record = _records.setdefault(owner, _Record())
                now = {name: _describe(value, owners) for name, value in _slots(owner)}
                changed = {name for name in now | record.last if now.get(name) != record.last.get(name)}
                if just_ran and record.last:
                    record.written_by_itself |= changed
                record.edits += bool(record.last and changed - record.written_by_itself)
                record.last, counts[id(owner)] = now, record.edits
    return tuple(item for item in counts.items() if item[1])
