"""`jit` for users who do not expect it: an edited global is never silently stale."""

import functools
import sys
import sysconfig
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import numpy as np

T = TypeVar("T")

_PLAIN = (bool, int, float, str, np.generic, type(None))
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


class StaticFunction(eqx.Module):
    """Holds a plain function inside a pytree without becoming one of its leaves."""

    function: Callable = eqx.field(static=True)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


@functools.cache
def _is_library(module_name: str | None) -> bool:
    if module_name is None or module_name.partition(".")[0] in ("jaxr0", "builtins", "abc"):
        return True
    path = getattr(sys.modules.get(module_name), "__file__", None) or ""
    return module_name != "__main__" and path.startswith(_INSTALLED)


@functools.lru_cache(maxsize=1024)
def _names_read(code: types.CodeType) -> tuple[str, ...]:
    nested = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return code.co_names + tuple(name for inner in nested for name in _names_read(inner))


def _function_reads(function: types.FunctionType) -> Iterator[Any]:
    yield function.__defaults__
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not assigned yet
            yield None
    if not _is_library(function.__module__):
        names = _names_read(function.__code__)
        for value in (function.__globals__[name] for name in names if name in function.__globals__):
            if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
                yield [vars(value).get(name) for name in names]
            yield value


def _snapshot(value: Any, seen: set[int]) -> Hashable:
    """Changes whenever a number that `value` could read from its surroundings changes."""
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, np.ndarray):
        return value.shape, hash(value.tobytes())
    if isinstance(value, jax.Array):
        return _Same(value)
    if isinstance(value, tuple | list):
        return tuple(_snapshot(item, seen) for item in value)
    if id(value) in seen or isinstance(value, types.ModuleType):
        return None
    seen.add(id(value))
    if isinstance(value, dict):
        return _snapshot(list(value.values()), seen)
    if isinstance(value, types.FunctionType):
        return value.__code__, _snapshot(list(_function_reads(value)), seen)
    if isinstance(value, functools.partial):
        return _snapshot((value.func, value.args, value.keywords), seen)
    if isinstance(value, property):
        return _snapshot(value.fget, seen)
    if isinstance(value, type):
        classes = [base for base in value.__mro__ if not _is_library(base.__module__)]
        members = [item for base in classes for item in vars(base).items()]
        return _snapshot([v for name, v in members if name == "__call__" or name[:2] != "__"], seen)
    if hasattr(value, "to_numpy"):  # a pandas table
        return _snapshot(value.to_numpy(), seen)
    if isinstance(value, eqx.Module | types.SimpleNamespace) or not _is_library(type(value).__module__):
        return _snapshot((type(value), getattr(value, "__dict__", None)), seen)
    return _snapshot(getattr(value, "method", None), seen)  # Equinox wraps methods


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _code_in(structure: Any) -> Iterator[Any]:
    """The classes and plain functions that a pytree is made of."""
    node = structure.node_data()
    if node is not None:
        yield node[0]
        if node[0] is StaticFunction:
            yield structure.unflatten([]).function
        for child in structure.children():
            yield from _code_in(child)


def compiled(fn: Callable[..., T]) -> Callable[..., T]:
    """Like `eqx.filter_jit`, with keyword arguments static and Python floats traced.

    JAX bakes a global or class attribute into the compiled code. Here a change to one that
    the arguments' own code reads causes a fresh trace.
    """

    def run(key: tuple, arrays: list) -> T:
        structure, others, options, _ = key
        remaining = iter(arrays)
        leaves = [next(remaining) if other is None else other for other in others]
        return fn(*structure.unflatten(leaves), **dict(options))

    run.__name__ = fn.__name__
    jitted = jax.jit(run, static_argnums=0)

    @functools.wraps(fn)
    def call(*args: Any, **options: Hashable) -> T:
        leaves, structure = jax.tree.flatten(args)
        traced = [isinstance(leaf, jax.Array | np.ndarray | np.number | float) for leaf in leaves]
        others = tuple(None if flag else leaf for leaf, flag in zip(leaves, traced, strict=True))
        surroundings = _snapshot((list(_code_in(structure)), others, options), set())
        arrays = [
            np.float64(leaf) if isinstance(leaf, float) else leaf
            for leaf, flag in zip(leaves, traced, strict=True)
            if flag
        ]
        return jitted((structure, others, tuple(options.items()), surroundings), arrays)

    return call


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def runs_at_once(tree: Any) -> bool:
    """Will a computation on `tree` give numbers now? Under `grad` it will; under `jit` or `vmap`, not."""
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return not is_traced(_all_finite(tracers))


@jax.jit
def _all_finite(leaves: list) -> jax.Array:
    return jax.numpy.array([jax.numpy.isfinite(leaf).all() for leaf in leaves], bool).all()
