"""Derivatives that would miss a change of formula inside a `lax.while_loop`, or a loop too long to write out."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.autodiff import chosen, is_float, with_chosen
from jaxr0._core.checks import Check
from jaxr0._core.runtime import Tolerance, as_float
from jaxr0._core.tracing.branches import branches_in_loops
from jaxr0._core.tracing.closure import Closed
from jaxr0._core.undefined import undefined_derivative
from jaxr0._model.schedule import nudge, own_breakpoints

from .kinks import Rates, arbitrary_change

T = TypeVar("T")

_CHANGE = Tolerance(1e-6)  # of a parameter: it moves a jump by far more than rounding does


def _left_behind(both: Closed) -> list[Array]:
    """For each array in `both`, whether changing it moves a jump off its breakpoint.

    `both(t)` gives the loops' branches, and the breakpoints.
    """
    mask = tuple(map(is_float, both.captured))
    point, change = chosen(both, mask), arbitrary_change(both)

    def beside_breakpoints(weights: Array) -> Array:
        moved = with_chosen(both, mask, [a + weight * b for a, weight, b in zip(point, weights, change, strict=True)])
        times = moved(as_float(0))[1]
        gap = 10 * nudge(1 + jnp.max(jnp.abs(times), initial=0))
        return jax.lax.map(lambda t: jnp.stack(moved(t)[0]), jnp.hstack([times - gap, times + gap]))

    seen = jax.lax.map(beside_breakpoints, _CHANGE() * jnp.eye(len(point) + 1, len(point), -1))
    return list(jnp.any(seen[1:] != seen[0], axis=(1, 2)))


def beyond_long_loops(result: T, system: Any, rates: Rates, owner: str) -> tuple[T, list[Check]]:
    """`result`, with NaN for second derivatives by what such a loop reads, and first ones by a jump's constant time."""
    branches = Closed(lambda t: branches_in_loops(rates, t), as_float(0))
    if not any(map(is_float, branches.captured)):
        return result, []
    cause = (
        f"Some derivatives of {owner} are NaN, since its rates may change formula inside a lax.while_loop or a loop of "
        "more than 64 passes. Write that loop with arrays, and compute the times in breakpoints() from the parameters."
    )
    both = Closed(lambda t: (branches(t), own_breakpoints(system)), as_float(0))
    lost = _left_behind(jax.lax.stop_gradient(both))
    result, first = undefined_derivative(result, list(filter(is_float, both.captured)), lost, cause, always=True)
    result, second = undefined_derivative(result, branches, True, cause, order=2, always=True)
    return result, [first, second]
