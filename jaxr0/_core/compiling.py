"""`jit` for users who do not expect it: an edited global is never silently stale."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import numpy as np

from .surroundings import edits

T = TypeVar("T")


class StaticFunction(eqx.Module):
    """Holds a plain function inside a pytree without becoming one of its leaves."""

    function: Callable = eqx.field(static=True)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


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
        try:
            return fn(*structure.unflatten(leaves), **dict(options))
        finally:
            edits([*_code_in(structure), *others], just_ran=True)

    run.__name__ = fn.__name__
    jitted = jax.jit(run, static_argnums=0)

    @functools.wraps(fn)
    def call(*args: Any, **options: Hashable) -> T:
        leaves, structure = jax.tree.flatten(args)
        traced = [isinstance(leaf, jax.Array | np.ndarray | np.number | float) for leaf in leaves]
        others = tuple(None if flag else leaf for leaf, flag in zip(leaves, traced, strict=True))
        surroundings = edits([*_code_in(structure), *others])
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
