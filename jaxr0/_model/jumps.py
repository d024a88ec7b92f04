"""Finding jumps that a model does not declare.

A solver can step over such a jump, and a derivative with respect to its time is silently
zero. Sampling the rates would miss a short pulse, so this follows the comparisons instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from .._core.batching import batch_any, skip_for
from .._core.checks import Check, Status
from .._core.closure import Closed
from .._core.runtime import as_float, epsilon
from .._core.structure import branches_taken
from .schedule import Schedule, nudge

_LISTED = 12
_LOOKS = 512


class Irregularities(NamedTuple):
    has_kinks: Array  # the rates change formula at an undeclared time, without a jump
    checks: list[Check]


def branch_changes(
    rates: Callable[[Array], Any],
    schedule: Schedule,
    start: Array,
    end: Array,
    listed: int,
    only_jumps: bool,
    skip: ArrayLike = False,
) -> tuple[Array, Array] | None:
    """The first undeclared times at which `rates` changes branch, padded with infinities, and whether it ever does.

    None if it has no branches.
    """
    schedule, start, end = jax.lax.stop_gradient((schedule, start, end))
    closed = Closed(lambda t: [as_float(branch) for branch in branches_taken(rates, t)], start)
    if not closed.result_structure.num_leaves:
        return None
    branches = jax.jit(lambda t: closed(t))
    # Rows of a batch seldom differ in their branches, and then they share one search.
    end = jnp.where(skip_for(jnp.asarray(skip), (closed, schedule, start, end)), start, end)

    margin = nudge(jnp.maximum(jnp.abs(start), jnp.abs(end)))
    span = end - start if schedule.period is None else jnp.minimum(end - start, schedule.period)
    stride = jnp.maximum(span / _LOOKS, (end - start) / 1e6)

    def differ(a: Array, b: Array) -> Array:
        pairs = zip(branches(a), branches(b), strict=True)
        return jnp.any(jnp.stack([jnp.any(jnp.abs(left - right) > 0) for left, right in pairs]))

    def look_closely(low: Array, high: Array) -> tuple[Array, Array]:
        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            earlier = differ(bracket[0], middle)
            return jnp.where(earlier, bracket[0], middle), jnp.where(earlier, middle, bracket[1])

        low, high = jax.lax.while_loop(lambda b: b[1] - b[0] > margin, halve, (low, high))
        times = jnp.stack([low - 1e3 * margin, low, high, high + 1e3 * margin])
        values = jax.lax.stop_gradient(jax.vmap(lambda t: ravel_pytree(rates(t))[0])(times))
        near, far = jnp.abs(values[2] - values[1]), jnp.abs(values[3] - values[0])
        # Across a kink the change shrinks with the bracket; across a jump it does not.
        return high, jnp.any((near > far / 2) & (near > epsilon() ** 0.6 * jnp.abs(values[1])))

    def advance(state: tuple) -> tuple:
        t, found, has_kinks, looks = state
        stop = jnp.min(schedule.upcoming(t), initial=end)
        target = jnp.maximum(t, jnp.minimum(t + stride, stop - margin))
        changed = differ(t, target)

        def record() -> tuple[Array, Array]:
            reached, jumps = look_closely(jnp.where(changed, t, target), target)
            place = changed & (jumps | (not only_jumps)) & (jnp.arange(listed) == jnp.argmax(found))
            return reached, jnp.where(place, reached, found)

        reached, found = jax.lax.cond(batch_any(changed), record, lambda: (target, found))
        t = jnp.where(reached >= stop - margin, stop + margin, reached)
        return t, found, has_kinks | changed, looks + 1

    state = (start + margin, jnp.full(listed, jnp.inf), jnp.asarray(False), 0)
    unfinished = lambda state: (state[0] < end - margin) & (state[3] < 2_000_000)
    _, found, has_kinks, _ = jax.lax.while_loop(unfinished, advance, state)
    return found, has_kinks


def find_irregularities(
    rates: Callable[[Array], Any], schedule: Schedule, start: Array, end: Array, owner: str, skip: ArrayLike = False
) -> Irregularities:
    changes = branch_changes(rates, schedule, start, end, _LISTED, only_jumps=True, skip=skip)
    if changes is None:
        return Irregularities(jnp.asarray(False), [])
    found, has_kinks = changes
    places = jnp.floor(-jnp.log10(100 * nudge(jnp.maximum(jnp.abs(start), jnp.abs(end)))))
    message = (
        f"The rates of {owner} jump at t = $*, which it does "
        "not declare. List every jump in its breakpoints (`def breakpoints(self): return (...)`, within "
        "one period if it has one), or hold a jaxr0.Steps or jaxr0.Switch as a field."
    )
    tidy = jnp.round(found * 10**places) / 10**places
    return Irregularities(has_kinks, [Check(jnp.isfinite(found), Status.UNDECLARED_JUMP, message, tidy)])
