"""Reading how a function depends on the state: which compartments it reads, and whether linearly."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxr0._core.autodiff import is_float

from .structure import _CALLS, _PRODUCTS, _REARRANGING, _trace, _walk


class Dependence(NamedTuple):
    """An operation that is not recognised is taken to read all its inputs, nonlinearly."""

    reads: frozenset[str] = frozenset()
    nonlinear: bool = False
    signed: bool = False  # a difference or a logarithm of the state, as in r N (1 - N / K)


def _infer(equation: Any, operands: Sequence[Dependence]) -> list[Dependence]:
    name, moving = equation.primitive.name, [bool(operand.reads) for operand in operands]
    is_linear = (
        name in _REARRANGING
        or (name in _PRODUCTS and not all(moving))
        or (name in ("div", "dynamic_slice", "gather") and not any(moving[1:]))
        or name == "select_n"  # a condition on the state is nonlinear already
    )
    signed = any(operand.signed for operand in operands) or (name in ("sub", "neg", "log") and any(moving))
    return [
        Dependence(
            frozenset().union(*(operand.reads for operand in operands)),
            any(operand.nonlinear for operand in operands) or (any(moving) and not (is_linear and is_float(dtype))),
            signed and name != "exp",
        )
        for dtype in (out.aval.dtype for out in equation.outvars)
    ]


def dependence_on(fn: Callable[[dict[str, Array]], Any], state: dict[str, Array]) -> Any:
    """The result of `fn(state)`, with a `Dependence` in place of each array."""
    jaxpr, shapes = _trace(fn, state)
    inputs = [Dependence(frozenset([name])) for name in sorted(state)]
    return jax.tree.structure(shapes).unflatten(_walk(jaxpr, inputs, lambda _: Dependence(), _infer, _CALLS))
