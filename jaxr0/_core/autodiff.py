"""Derivatives of every order, in both modes, through loops of unknown length."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import nondifferentiable
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

T = TypeVar("T")
Mask = tuple[bool, ...]

# Beyond this many varying numbers, one reverse pass beats a forward pass for each.
_MOST_FORWARD = 96


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def zero_tangent(leaf: Array) -> Any:
    return jnp.zeros_like(leaf) if is_float(leaf) else np.zeros(leaf.shape, jax.dtypes.float0)


def varied(tangents: Any) -> Mask:
    """Which leaves a derivative is being taken along."""
    return tuple(
        not isinstance(t, SymbolicZero) and getattr(t, "dtype", None) != jax.dtypes.float0
        for t in jax.tree.leaves(tangents)
    )


def chosen(tree: Any, mask: Mask) -> list[Array]:
    return [leaf for leaf, wanted in zip(jax.tree.leaves(tree), mask, strict=True) if wanted]


def with_chosen(tree: T, mask: Mask, values: Sequence[Array]) -> T:
    (leaves, structure), remaining = jax.tree.flatten(tree), iter(values)
    return structure.unflatten([next(remaining) if new else leaf for leaf, new in zip(leaves, mask, strict=True)])


def jvp_along(fn: Callable[[Any], T], tree: Any, tangents: Any) -> tuple[T, T]:
    """`jax.jvp`, for tangents that may be symbolic zeros."""
    mask = varied(tangents)
    return jax.jvp(lambda point: fn(with_chosen(tree, mask, point)), (chosen(tree, mask),), (chosen(tangents, mask),))


def by_rule_only(result: T, inputs: Any) -> T:
    """For the body of a `custom_jvp` whose rule is the only right way to differentiate it.

    At second order inside `lax.scan`, JAX drops such a rule and differentiates the body. This
    makes that an error, where it would be a wrong number.
    """
    message = (
        "JAX cannot take second derivatives of this jaxr0 result inside lax.scan, lax.map or lax.fori_loop. "
        "Use jax.vmap or a Python loop."
    )
    sample = [jnp.ravel(leaf)[0] for leaf in jax.tree.leaves(inputs) if is_float(leaf) and jnp.size(leaf)]
    guard = nondifferentiable(jnp.array(sample, float), msg=message)
    nothing = jnp.sum(jnp.isnan(guard)) < 0
    return jax.tree.map(lambda leaf: jnp.where(nothing, jnp.zeros_like(leaf), leaf), result)


def inner_product(a: Sequence[Array], b: Sequence[Array]) -> Array:
    terms = [jnp.sum(left * right) for left, right in zip(a, b, strict=True)]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros(())


def _jvp_by_jacobian(fn: Callable[[Any], T], tree: Any, tangents: Any) -> tuple[T, T]:
    """Like `jvp_along`, but reverse mode can use the result even if `fn` is forward-only."""
    mask = varied(tangents)
    direction, unravel = ravel_pytree(chosen(tangents, mask))
    size = direction.size

    # `inputs` is an argument, not a closure, so that the next order can vary it.
    def value_and_jacobian(inputs: Any) -> tuple:
        at = lambda point: fn(with_chosen(inputs, mask, point))
        push = lambda column: jax.jvp(at, (chosen(inputs, mask),), (unravel(column),))
        value, columns = jax.vmap(push, out_axes=(None, -1))(jnp.eye(size))
        pairs = zip(jax.tree.leaves(value), jax.tree.leaves(columns), strict=True)
        return value, [column if is_float(leaf) else None for leaf, column in pairs]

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
        size = sum(map(np.size, chosen(primals, varied(tangents))))
        if reverse_only is not None and size > _MOST_FORWARD:
            return jvp_along(reverse_only, primals[0], tangents[0])
        return _jvp_by_jacobian(forward_only, primals[0], tangents[0])

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def by_gradient(fn: Callable[[Any], tuple[Array, T]]) -> Callable[[Any], tuple[Array, T]]:
    """Like `in_both_modes`, for a scalar whose gradient is cheap but itself forward-only.

    `fn` returns the scalar and some extras, which are held constant.
    """
    wrapped = jax.custom_jvp(fn)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        mask = varied(tangents)

        def value_and_gradient(inputs: Any) -> tuple:
            at = lambda point: fn(with_chosen(inputs, mask, point))
            return jax.value_and_grad(at, has_aux=True)(chosen(inputs, mask))

        (value, extras), gradient = in_both_modes(value_and_gradient)(primals[0])
        return (value, extras), (inner_product(gradient, chosen(tangents, mask)), jax.tree.map(zero_tangent, extras))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
