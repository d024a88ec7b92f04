"""Work that needs too much memory to do for every row of a batch at once.

Unlike `batching.in_blocks` and `batching.redo_where`, this is differentiable, to any order and in both modes.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxr0._core.tracing.closure import Closed

from .autodiff import chosen, varied, with_chosen

T = TypeVar("T")


def row_by_row(work: Callable[[], T]) -> T:
    """`work()`, which returns floats. Under `vmap` it runs for one row at a time, so a `cond` in it stays lazy."""
    return _in_turn(Closed(work))


@jax.custom_jvp
def _in_turn(work: Closed) -> PyTree:
    return sequential_vmap(lambda work: work())(work)


def _in_turn_rule(primals: tuple, tangents: tuple) -> tuple:
    """`sequential_vmap` has no reverse mode, so each row computes its own Jacobian."""
    work, mask = primals[0], varied(tangents[0])
    point, as_inputs = ravel_pytree(chosen(work, mask))

    def at(point: Array) -> tuple:
        value = with_chosen(work, mask, as_inputs(point))()
        return ravel_pytree(value)[0], value

    outputs = sum(output.aval.size for output in work.jaxpr.outvars)
    differentiate = jax.jacfwd if point.size < outputs else jax.jacrev
    jacobian, value = row_by_row(lambda: differentiate(at, has_aux=True)(point))
    return value, ravel_pytree(value)[1](jacobian @ ravel_pytree(chosen(tangents[0], mask))[0])


_in_turn.defjvp(_in_turn_rule, symbolic_zeros=True)
