"""Rates that change formula when the state crosses a threshold, as in a lockdown once cases pass a limit.

If the crossing comes δτ later, the state gains (f⁻ - f⁺) δτ, where f⁻ and f⁺ are the rates of change
before and after it. This saltation is all that a first derivative lacks.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxr0._core.runtime import as_float
from jaxr0._core.tracing.levels import Choice, with_choices

Change = Callable[[Array, Array], Array]  # of the state and the tallies, from the time and the state


def choices_at(change: Change, t: Array, y: Array) -> list[Choice]:
    return jax.lax.stop_gradient(with_choices(lambda y: change(t, y), y)[1])


def _flat(values: list) -> Array:
    return ravel_pytree([as_float(value) for value in values])[0]


def has_crossed(before: list[Choice], now: list[Choice]) -> Array:
    """Leaving a threshold, as a compartment does that starts empty, is no crossing."""
    earlier, later = (_flat([choice.level for choice in choices]) for choices in (before, now))
    outcomes = (
        _flat([choice.outcome for choice in choices if choice.outcome is not None]) for choices in (before, now)
    )
    off_threshold = _flat([choice.argument != 0 for choice in before if choice.outcome is not None]) > 0
    jumped = (jnp.abs(jnp.subtract(*outcomes)) > 0) & off_threshold
    return jnp.any(jumped) | jnp.any(jnp.sign(earlier) * jnp.sign(later) < 0)


def saltation(change: Change, before: list[Choice], t: Array, y: Array) -> Array:
    """Zero, with the derivative that the state and tallies gain from the crossings just before `t`."""
    jumping = lambda choices: [choice for choice in choices if choice.outcome is not None]
    outcomes = lambda choices: [None if choice.outcome is None else as_float(choice.outcome) for choice in choices]
    (old, unravel), new = ravel_pytree(outcomes(before)), ravel_pytree(outcomes(choices_at(change, t, y)))[0]
    arguments = lambda t, y: _flat([c.argument for c in jumping(with_choices(lambda y: change(t, y), y)[1])])
    time, state = jax.lax.stop_gradient((t, y))

    def after_first(count: Array) -> Array:
        mixed = unravel(jnp.where(jnp.arange(old.size) < count, new, old))
        made = jax.tree.map(lambda value, like: value.astype(like.dtype), mixed, [c.outcome for c in before])
        return with_choices(lambda y: change(time, y), state, made)[0]

    # One choice after another, so that each of several at once is charged with its own part of the jump.
    changes = jax.lax.stop_gradient(jax.vmap(after_first)(jnp.arange(old.size + 1)))
    speeds = jax.lax.stop_gradient(jax.jvp(arguments, (time, state), (jnp.ones_like(time), changes[0, : y.size]))[1])
    counts = (old != new) & (jnp.abs(speeds) > 0) & (_flat([c.argument for c in jumping(before)]) != 0)
    argument = arguments(t, y)
    delays = jnp.where(counts, (jax.lax.stop_gradient(argument) - argument) / jnp.where(counts, speeds, 1), 0)
    jumps = changes[:-1] - changes[1:]
    return delays @ jnp.where(jnp.isfinite(jumps), jumps, 0)
