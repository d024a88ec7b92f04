"""The root of a falling function of one number."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .runtime import as_float, epsilon


def falling_root(fn: Callable[[Array], Array], guess: Array, scale: Array) -> Array:
    """Where `fn` crosses zero, or NaN; differentiable in what `fn` closes over.

    Steps that double from `scale` find a bracket, and the Illinois method closes it.
    """

    def solve(fn: Callable[[Array], Array], guess: Array) -> Array:
        def advance(state: tuple) -> tuple:
            x, (low, high), (at_low, at_high), last_side, count = state
            value = fn(x)
            above = value > 0
            fade = jnp.where(jnp.where(above, 1, -1) == last_side, 0.5, 1)
            low, at_low = jnp.where(above, x, low), jnp.where(above, value, fade * at_low)
            high, at_high = jnp.where(above, high, x), jnp.where(above, fade * at_high, value)
            between = low + (high - low) * jnp.nan_to_num(at_low / (at_low - at_high), nan=0.5)
            between = jnp.where(jnp.isinf(at_low - at_high), (low + high) / 2, between)
            onward = x + jnp.where(above, 1, -1) * scale * 2.0**count
            following = jnp.where(jnp.isfinite(high - low), between, onward)
            closed = (jnp.abs(value) <= 100 * epsilon()) | (high - low <= 1e3 * epsilon() * (scale + jnp.abs(x)))
            x = jnp.where(jnp.isnan(value), jnp.nan, jnp.where(closed, x, following))
            return x, (low, high), (at_low, at_high), jnp.where(above, 1, -1), jnp.where(closed, -1, count + 1)

        far = as_float(jnp.inf)
        start = guess, (-far, far), (far, -far), jnp.asarray(0), jnp.asarray(0)
        x, *_, count = jax.lax.while_loop(lambda s: (s[4] >= 0) & (s[4] < 100) & jnp.isfinite(s[0]), advance, start)
        return jnp.where(count < 0, x, jnp.nan)

    scale = jax.lax.stop_gradient(scale)
    return jax.lax.custom_root(fn, jax.lax.stop_gradient(guess), solve, lambda linear, y: y / linear(as_float(1)))
