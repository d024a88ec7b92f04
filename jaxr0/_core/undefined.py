"""Derivatives that do not exist, or cannot be computed: NaN, with a warning that gives the cause."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from .autodiff import is_float, varied, zero_tangent
from .checks import Check, Status
from .runtime import as_float

T = TypeVar("T")


def _nan_unless_zero(left: Array, right: Array) -> Array:
    """`left * right * NaN`, in which 0 × NaN is 0, so that the other columns of a Jacobian are spared."""
    return jnp.where((left != 0) & (right != 0), jnp.nan, jnp.zeros_like(left))


def _batched(operands: tuple, axes: tuple) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    return _times_nan.bind(*(batching.bdim_at_front(operand, axis, size) for operand, axis in pairs)), 0


_times_nan = Primitive("jaxr0_times_nan")
_times_nan.def_impl(_nan_unless_zero)
_times_nan.def_abstract_eval(lambda tangent, _: tangent)
mlir.register_lowering(_times_nan, mlir.lower_fun(_nan_unless_zero, multiple_results=False))
ad.defbilinear(
    _times_nan, lambda back, _, right: _times_nan.bind(back, right), lambda back, left, _: _times_nan.bind(left, back)
)
batching.primitive_batchers[_times_nan] = _batched

# The identity, but reverse mode never gets a zero through it.
_felt = Primitive("jaxr0_felt")
_felt.def_impl(lambda value: value)
_felt.def_abstract_eval(lambda value: value)
mlir.register_lowering(_felt, lambda _, value: [value])
ad.deflinear2(_felt, lambda back, _: [jnp.ones_like(back)])
batching.defvectorized(_felt)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _mark(order: int, always: bool, results: list, inputs: list, marks: list) -> tuple[list[Array], Array]:
    """`results`, and whether an undefined derivative is being taken, which only the rule can know."""
    return results, jnp.asarray(False)


def _mark_rule(order: int, always: bool, primals: tuple, tangents: tuple) -> tuple:
    results, inputs, marks = primals
    moving = [(t, mark) for t, mark, moves in zip(tangents[1], marks, varied(tangents[1]), strict=True) if moves]
    # Multiplying by this 1 carries the NaN into the mixed derivatives of the next order.
    (one, *results), taken = _mark(max(order - 1, 1), always, [as_float(1), *results], inputs, marks)
    slopes = [zero_tangent(r) if isinstance(t, SymbolicZero) else t for r, t in zip(results, tangents[0], strict=True)]
    if order == 1 and moving:
        taken |= jnp.any(jnp.stack([jnp.any(mark) for _, mark in moving]))
        # This is 1 but varies with everything, so that a derivative of a lost derivative is lost too.
        total = sum(jnp.sum(leaf) for leaf in inputs + results)
        anchor = 1 + (total - jax.lax.stop_gradient(total))
        lost = sum(jnp.sum(_times_nan.bind(t, jnp.where(mark, anchor, 0))) for t, mark in moving)
        lost = _felt.bind(lost) if always else lost
        slopes = [t + _times_nan.bind(jnp.broadcast_to(lost, t.shape), jnp.ones_like(t)) for t in slopes]
    return (results, taken), ([t * one for t in slopes], zero_tangent(taken))


_mark.defjvp(_mark_rule, symbolic_zeros=True)


def undefined_derivative(
    result: T, inputs: Any, marked: Any, cause: str, *values: ArrayLike, order: int = 1, always: bool = False
) -> tuple[T, Check]:
    """`result`, with NaN for its derivatives by the marked elements of `inputs`. Other derivatives are unchanged.

        state, warning = undefined_derivative(state, model, marked, "Births and deaths just balance, so ...")
        checks.append(warning)

    The check never fails a result. `Verdict.throw` turns it into a warning if a leaf with a marked element is
    being differentiated. Without a derivative this is the identity, and XLA drops the work behind `marked`.

    Call it outside `in_both_modes`, `by_gradient` and loops: a Jacobian built there would spread the NaN to
    every input. `result` may be an intermediate value that goes into them.

    Args:
        result: a pytree. Leaves that are not floats are passed through.
        inputs: a pytree, such as a model, or any values computed from one.
        marked: Booleans, which may be traced: one for all of `inputs`, or a leaf for each of its leaves.
        cause: the warning, with the remedy. `$0`, `$1`, ... stand for `values`.
        order: the lowest order of derivative that is undefined.
        always: give NaN in reverse mode even if the slope by an intermediate `result` happens to be zero.
    """
    (leaves, structure), sources, marks = jax.tree.flatten(result), jax.tree.leaves(inputs), jax.tree.leaves(marked)
    pairs = zip(sources, marks * len(sources) if len(marks) == 1 else marks, strict=True)
    is_real = lambda leaf: isinstance(leaf, Array | np.ndarray | np.generic | float) and is_float(leaf)
    pairs = [(as_float(leaf), jnp.broadcast_to(mark, jnp.shape(leaf))) for leaf, mark in pairs if is_real(leaf)]
    reals = [as_float(leaf) for leaf in leaves if is_real(leaf)]
    reals, taken = _mark(order, always, reals, [leaf for leaf, _ in pairs], [mark for _, mark in pairs])
    remaining = iter(reals)
    result = structure.unflatten([next(remaining) if is_real(leaf) else leaf for leaf in leaves])
    return result, Check(taken, Status.OK, cause, *values)
