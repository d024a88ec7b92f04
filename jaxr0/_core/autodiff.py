"""Derivatives of every order, in both modes, through loops of unknown length."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

T = TypeVar("T")

# Beyond this many varying numbers, one reverse pass beats a forward pass for each.
_MOST_FORWARD = 96


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def is_varied(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def zero_tangent(leaf: Array) -> Any:
    return jnp.zeros_like(leaf) if is_float(leaf) else np.zeros(leaf.shape, jax.dtypes.float0)


def split_varied(tree: T, tangents: T) -> tuple[Array, Array, Callable[[Array], T]]:
    """The leaves that have a tangent as one vector, that tangent, and the way back."""
    leaves, structure = jax.tree.flatten(tree)
    tangent_leaves = jax.tree.leaves(tangents)
    varied = [index for index, tangent in enumerate(tangent_leaves) if is_varied(tangent)]
    point, unravel = ravel_pytree([leaves[index] for index in varied])

    def rebuild(point: Array) -> T:
        changed = dict(zip(varied, unravel(point), strict=True))
        return structure.unflatten([changed.get(index, leaf) for index, leaf in enumerate(leaves)])

    return point, ravel_pytree([tangent_leaves[index] for index in varied])[0], rebuild


def _marks(tangents: T) -> T:
    """Stand-ins that say which leaves vary, and hold no traced value."""
    return jax.tree.map(lambda t: np.zeros((), float if is_varied(t) else jax.dtypes.float0), tangents)


def _jvp_by_jacobian(fn: Callable[[Any], T], tree: Any, tangents: Any) -> tuple[T, T]:
    """Like `jax.jvp`, but reverse mode can use the result even if `fn` is forward-only."""
    direction = split_varied(tree, tangents)[1]

    def value_and_jacobian(inputs: Any) -> tuple:
        # `inputs` is an argument, not a closure, so that the next order can vary it.
        point, _, rebuild = split_varied(inputs, marks)
        push = lambda column: jax.jvp(lambda point: fn(rebuild(point)), (point,), (column,))
        value, columns = jax.vmap(push, out_axes=(None, -1))(jnp.eye(point.size))
        pairs = zip(jax.tree.leaves(value), jax.tree.leaves(columns), strict=True)
        return value, [column if is_float(leaf) else None for leaf, column in pairs]

    marks = _marks(tangents)
    value, jacobian = in_both_modes(value_and_jacobian)(tree)
    leaves, structure = jax.tree.flatten(value)
    pushed = [
        zero_tangent(leaf) if columns is None else columns @ direction
        for leaf, columns in zip(leaves, jacobian, strict=True)
    ]
    return value, structure.unflatten(pushed)


def in_both_modes(
    forward_only: Callable[[Any], T], reverse_only: Callable[[Any], T] | None = None
) -> Callable[[Any], T]:
    """Make a function of one pytree work under any nesting of `grad` and `jacfwd`.

    `reverse_only`, if given, computes the same thing and takes over when many numbers vary.
    """
    wrapped = jax.custom_jvp(forward_only)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        point, direction, rebuild = split_varied(primals[0], tangents[0])
        if reverse_only is not None and point.size > _MOST_FORWARD:
            return jax.jvp(lambda point: reverse_only(rebuild(point)), (point,), (direction,))
        return _jvp_by_jacobian(forward_only, primals[0], tangents[0])

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def by_gradient(fn: Callable[[Any], tuple[Array, T]]) -> Callable[[Any], tuple[Array, T]]:
    """Like `in_both_modes`, for a scalar whose gradient is cheap but itself forward-only.

    `fn` returns the scalar and some extras, which are held constant.
    """
    wrapped = jax.custom_jvp(fn)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        marks = _marks(tangents[0])

        def value_and_gradient(inputs: Any) -> tuple:
            point, _, rebuild = split_varied(inputs, marks)
            return jax.value_and_grad(lambda point: fn(rebuild(point)), has_aux=True)(point)

        (value, extras), gradient = in_both_modes(value_and_gradient)(primals[0])
        direction = split_varied(primals[0], tangents[0])[1]
        return (value, extras), (gradient @ direction, jax.tree.map(zero_tangent, extras))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
