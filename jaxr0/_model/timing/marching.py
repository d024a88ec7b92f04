"""Walking through time from one change of branch to the next, in steps that halve where something might hide."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxr0._core.batching import skip_for
from jaxr0._core.runtime import as_float, epsilon
from jaxr0._core.tracing.branches import branches_taken
from jaxr0._core.tracing.closure import Closed
from jaxr0._core.tracing.enclosure import enclose
from jaxr0._model.schedule import Schedule, nudge

T = TypeVar("T")

# Some bounds never become tight, as those of f(t) - f(t). After this many halvings the walk only samples.
_MOST_HALVINGS = 300_000
_SAMPLES_PER_STRIDE = 16
_MOST_STRIDES = 250_000
_MOST_STEPS = 8_000_000


class Window(NamedTuple):
    schedule: Schedule  # the walk keeps a margin from the jumps that this declares
    start: Array
    end: Array

    @property
    def margin(self) -> Array:
        return nudge(jnp.maximum(jnp.abs(self.start), jnp.abs(self.end)))

    @property
    def scale(self) -> Array:
        span = self.end - self.start
        return span if self.schedule.period is None else jnp.minimum(span, self.schedule.period)

    def tidied(self, times: Array) -> Array:
        """For a message: without the digits that the walk does not settle."""
        places = jnp.floor(-jnp.log10(100 * self.margin))
        return jnp.round(times * 10**places) / 10**places + 0.0


class Step(NamedTuple):
    """From `start` to `low` no branch changes. If `changed`, one does just after, and before `high`."""

    start: Array
    low: Array
    high: Array
    changed: Array


def branches_of(fn: Callable[[Array], Any], t: Array) -> Closed | None:
    """The branches that `fn` takes, as a function of time that returns a vector. None if it takes none."""

    def flat(t: Array) -> Array | None:
        taken = [as_float(branch).ravel() for branch in branches_taken(fn, t)]
        return jnp.concatenate(taken) if taken else None

    closed = jax.lax.stop_gradient(Closed(flat, t))
    return closed if closed.result_structure.num_leaves else None


def march(
    branches: Closed | None,
    visit: Callable[[Step, T], tuple[T, ArrayLike]],
    notes: T,
    window: Window,
    looks: int,
    skip: ArrayLike,
    unclear: Callable[[Array, Array], Array] | None = None,
) -> T:
    """Cover the window in at least `looks` steps a period. `visit` returns new notes, and whether to stop.

    A step is halved while it is `unclear`: by default, while a branch might change and change back within it.
    """
    (schedule, start, end), margin = window, window.margin
    stride = jnp.maximum(window.scale / looks, (end - start) / _MOST_STRIDES)
    shortest = 2 * epsilon() * jnp.maximum(jnp.abs(start), jnp.abs(end))
    # Rows of a batch seldom differ in their branches, and then they share one search.
    end = jnp.where(skip_for(jnp.asarray(skip), (branches, window)), start, end)
    taken = jax.jit(lambda t: jnp.zeros(0) if branches is None else branches(t))

    def is_unclear(low: Array, high: Array) -> Array:
        return jnp.any(jnp.less(*enclose(taken, low, high))) if unclear is None else unclear(low, high)

    def first_change(t: Array, target: Array) -> Step:
        before = taken(t)
        differs = lambda later: jnp.any(jnp.abs(taken(later) - before) > 0)

        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            earlier = differs(middle)
            return jnp.where(earlier, bracket[0], middle), jnp.where(earlier, middle, bracket[1])

        changed = differs(target)
        bracket = jnp.where(changed, t, target), target
        return Step(t, *jax.lax.while_loop(lambda ends: ends[1] - ends[0] > margin, halve, bracket), changed)

    def advance(state: tuple) -> tuple:
        t, width, halvings, steps, notes = state
        stop = jnp.min(schedule.upcoming(t), initial=end)
        target = jnp.maximum(t, jnp.minimum(t + width, stop - margin))
        step = Step(t, target, target, jnp.asarray(False)) if branches is None else first_change(t, target)
        least = jnp.where(halvings < _MOST_HALVINGS, shortest, stride / _SAMPLES_PER_STRIDE)
        halve = is_unclear(t, step.low) & (step.low - t > 2 * least)
        step = Step(t, jnp.where(halve, t, step.low), jnp.where(halve, t, step.high), step.changed & ~halve)
        notes, done = visit(step, notes)
        width = jnp.where(halve, (target - t) / 2, jnp.minimum(2 * width, stride))
        t = jnp.where(done, end, jnp.where(step.high >= stop - margin, stop + margin, step.high))
        return t, width, halvings + halve, steps + 1, notes

    unfinished = lambda state: (state[0] < end - margin) & (state[3] < _MOST_STEPS)
    return jax.lax.while_loop(unfinished, advance, (start + margin, stride, jnp.int32(0), jnp.int32(0), notes))[-1]
