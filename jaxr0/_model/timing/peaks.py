"""Finding peaks and dips in the rates that are narrow enough for a solver to step over.

The search shortens its step until the bounds on each rate show nothing beyond its values at the two
ends. It therefore visits the top of every peak, and measures the width there.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxr0._core.batching import batch_max
from jaxr0._core.runtime import as_float, epsilon
from jaxr0._core.tracing.branches import unrolled
from jaxr0._core.tracing.closure import Closed
from jaxr0._core.tracing.enclosure import enclose
from jaxr0._core.tracing.structure import facts_in_time, merged
from jaxr0._model.schedule import Detail, Schedule

from .marching import Step, Window, branches_of, march

_LOOKS = 32
_NARROW = 512  # solvers take this many steps a period through rates that are `sharp`
USUAL_RTOL = 1e-6
_FAINT = 3e-3  # a narrow peak that adds less than this share to a rate changes its mean by about USUAL_RTOL at most
_SCATTERED = np.arange(1, 65) * (np.sqrt(5) - 1) / 2 % 1
MOST_STEPS = 2**15  # between two jumps. Beyond this, declaring the peak is far quicker


class Peaks(NamedTuple):
    detail: Detail
    steps: Array  # that the worst peak needs between two jumps
    time: Array  # of that peak
    half_width: Array
    unlike_twin: dict[str, Array]


class _Notes(NamedTuple):
    steps_per_time: Array
    worst: Array  # the steps, time and half width
    unlike_twin: dict[str, Array]


def find_peaks(
    rates: Callable[[Array], Mapping[str, Array]],
    schedule: Schedule,
    start: Array,
    end: Array,
    skip: ArrayLike,
    twin: Callable[[Array], Array] | None = None,
    rtol: ArrayLike = USUAL_RTOL,
) -> Peaks | None:
    """None if the rates are of a form that has no narrow peaks. They are compared with those at `twin(t)`."""
    facts = {name: fact for name, fact in facts_in_time(rates).items() if fact.sharp or fact.pieced}
    if not facts:
        return None
    schedule, start, end = window = jax.lax.stop_gradient(Window(schedule, start, end))
    closed = jax.lax.stop_gradient(Closed(lambda t: unrolled(lambda t: _only(facts, rates(t)), t), start))
    flat = lambda t: ravel_pytree(closed(t))[0]
    at, scale = jax.jit(flat), window.scale
    by_name = ravel_pytree(closed(start))[1]
    samples = jax.vmap(at)(start + (end - start) * _SCATTERED)
    typical, margin = jnp.nanmean(jnp.abs(samples), axis=0), window.margin
    reach = (scale if schedule.period is None else schedule.period) / _NARROW
    widest = reach / 4 if merged(facts).sharp else reach  # solvers see wider peaks unaided

    def matters(height: Array, size: Array, width: Array) -> Array:
        """A faint peak does if its area shows at a finer tolerance than the usual one."""
        share = jnp.minimum(2 * width / reach, 1) * USUAL_RTOL / jnp.maximum(rtol, USUAL_RTOL / 1e3)
        return height * jnp.maximum(share, 1) > _FAINT * size

    def unclear(low: Array, high: Array) -> Array:
        (least, most), ends = enclose(flat, low, high), jax.vmap(at)(jnp.stack([low, high]))
        hidden = jnp.maximum(most - jnp.max(ends, axis=0), jnp.min(ends, axis=0) - least)
        return jnp.any(matters(hidden, jnp.maximum(typical, jnp.max(jnp.abs(ends), axis=0)), high - low))

    def visit(step: Step, notes: _Notes) -> tuple[_Notes, Array]:
        t = step.low
        first, last = schedule.latest(t), jnp.min(schedule.upcoming(t), initial=jnp.inf)
        beside = lambda distance: jnp.clip(jnp.stack([t - distance, t + distance]), first + margin, last - margin)
        seen = jax.vmap(at)(jnp.hstack([t, t if twin is None else twin(t), beside(reach)]))
        here, size = seen[0], jnp.maximum(typical, jnp.abs(seen[0]))
        prominence = lambda sides: jnp.maximum(here - jnp.max(sides, axis=0), jnp.min(sides, axis=0) - here)
        height = prominence(seen[2:])
        stands_out = (step.high > step.start) & matters(height, size, reach)

        def too_wide(distance: Array) -> Array:
            beyond_half = stands_out & (prominence(jax.vmap(at)(beside(distance))) > height / 2)
            return jnp.any(beyond_half) & (distance > margin / 1e3)

        width = jax.lax.while_loop(too_wide, lambda distance: distance / 2, reach)
        # The top of any season stands out faintly, at half the reach.
        is_narrow = width < jnp.where(jnp.any(height > _FAINT * size), widest, reach / 4)
        density = jnp.where(is_narrow & jnp.any(matters(height, size, 3 * width)), 1 / (2 * width), 0)
        steps = density * jnp.minimum(last - first, scale)
        excess = by_name(jnp.abs(seen[1] - here) - _FAINT * size)
        unlike = {name: flag | jnp.any(excess[name] > 0) for name, flag in notes.unlike_twin.items()}
        worst = jnp.where(steps > notes.worst[0], jnp.stack([steps, t, width]), notes.worst)
        refused = jnp.any(jnp.array(list(unlike.values()), bool))
        return _Notes(jnp.maximum(notes.steps_per_time, density), worst, unlike), refused

    notes = _Notes(as_float(0), jnp.zeros(3), {} if twin is None else dict.fromkeys(facts, jnp.asarray(False)))
    notes = march(branches_of(closed, start), visit, notes, window, _LOOKS, skip, unclear)
    # The rows of a batch share their steps, but not those of a row that is refused.
    shared = lambda value: batch_max(jnp.where(notes.worst[0] <= MOST_STEPS, value, 0))
    longest = 1 / batch_max(jnp.where(scale > 0, 1 / scale, epsilon()))
    detail = Detail(shared(notes.steps_per_time), shared(notes.worst[0]), longest)
    steps, time, half_width = notes.worst
    return Peaks(detail, steps, time, half_width, notes.unlike_twin)


def _only(names: Mapping, values: Mapping[str, Array]) -> dict[str, Array]:
    return {name: values[name] for name in names}
