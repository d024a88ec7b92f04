"""A way from a state to an equilibrium of y' = f(y), whether or not that is stable.

Add an exchange with a reservoir in the starting state: f(y) + rate (start - y) = 0. When the
exchange is fast, y is the start. As it slows, y stays positive, keeps every conserved total,
and tends to an equilibrium. Since the reservoir keeps importing infection, that is not a
disease-free state which infection could invade. The curve is followed by its arc length, so it
may fold back.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.linalg import irregular, rough_radius
from jaxr0._core.runtime import Tolerance, as_float
from jaxr0._core.shapes import Column, Flag

_NEGLIGIBLE = Tolerance(2e-30)  # a share of the population that counts as nobody
_ON_CURVE = Tolerance(1e-4)  # enough to follow the curve, since Newton's method polishes its end
_LAST_EXCHANGE = Tolerance(1e-11)  # as a share of the fastest rate
_MOST_STEPS = 600
_MOST_CORRECTIONS = 6


class Approach(NamedTuple):
    y: Array
    log_rate: Array
    direction: Array  # along the curve: the relative change of each size, then that of the rate
    peak: Array  # the largest sizes on the way
    length: Array  # of the next step
    steps: Array

    @property
    def trend(self) -> Array:
        """The power of 1/rate that each size follows: 0 if it settles, -1 if it fades, 1 if it piles up."""
        return -self.direction[:-1] / self.direction[-1]


class _Correction(NamedTuple):
    y: Array
    log_rate: Array
    direction: Array
    error: Array
    tries: Array


def negligible(start: Column) -> Array:
    return _NEGLIGIBLE() * jnp.sum(start)


def approach(change: Callable[[Array], Array], start: Column, skip: Flag) -> tuple[Approach, Array]:
    """The end of the curve, and whether the exchange has become negligible there."""
    floor, tolerance, jacobian = negligible(start), _ON_CURVE(), jax.jacfwd(change)(start)
    fastest = jnp.max(jnp.abs(jnp.diag(jacobian))) + rough_radius(lambda v: jacobian @ v, irregular(start.size))
    fastest = jnp.where(fastest > 0, fastest, 1)
    first_rate, last_log_rate = 100 * fastest, jnp.log(_LAST_EXCHANGE() * fastest)
    last_row = jnp.zeros(start.size + 1).at[-1].set(1)

    def correct(now: _Correction, heading: Array) -> _Correction:
        rate, scale = jnp.exp(now.log_rate), now.y + floor
        exchange = rate * (start - now.y) / scale
        by_size = jax.jacfwd(change)(now.y) * scale / scale[:, None] - rate * jnp.eye(start.size)
        matrix = jnp.vstack([jnp.column_stack([by_size, exchange]), heading])
        residual = jnp.append(change(now.y) / scale + exchange, 0)
        move, direction = jnp.linalg.solve(matrix, jnp.column_stack([-residual, last_row])).T
        y = jnp.maximum(now.y + scale * move[:-1], 0)
        return _Correction(y, now.log_rate + move[-1], direction, jnp.max(jnp.abs(move)), now.tries + 1)

    def step(now: Approach) -> Approach:
        # Sizes follow powers of the rate for most of the way, so the prediction is geometric.
        guess = jnp.maximum((now.y + floor) * jnp.exp(now.length * now.direction[:-1]) - floor, 0)
        log_rate = now.log_rate + now.length * now.direction[-1]
        end = jax.lax.while_loop(
            lambda state: (state.error > tolerance) & (state.tries < _MOST_CORRECTIONS),
            lambda state: correct(state, now.direction),
            _Correction(guess, log_rate, now.direction, as_float(jnp.inf), jnp.int32(0)),
        )
        # A long correction may have landed on another curve.
        miss = jnp.max(jnp.abs(jnp.append(jnp.log((end.y + floor) / (guess + floor)), end.log_rate - log_rate)))
        direction = end.direction / jnp.max(jnp.abs(end.direction))
        length = jnp.clip(now.length * jnp.clip(jnp.sqrt(0.15 / miss), 0.5, 2), 1e-3, 4)
        ahead = Approach(end.y, end.log_rate, direction, jnp.maximum(now.peak, end.y), length, now.steps + 1)
        again = now._replace(length=now.length / 3, steps=now.steps + 1)
        accepted = (end.error <= tolerance) & (miss <= 0.5)
        return jax.tree.map(lambda ahead, again: jnp.where(accepted, ahead, again), ahead, again)

    def unfinished(now: Approach) -> Array:
        bounded = jnp.max(now.y) < jnp.sum(start) / _NEGLIGIBLE()
        return ~skip & bounded & (now.log_rate > last_log_rate) & (now.steps < _MOST_STEPS)

    # So fast an exchange makes this a contraction.
    y = jax.lax.fori_loop(0, 40, lambda _, y: jnp.maximum(start + change(y) / first_rate, 0), start)
    first = Approach(y, jnp.log(first_rate), -last_row, y, as_float(0), jnp.int32(0))
    end = jax.lax.while_loop(unfinished, step, first)
    return end, end.log_rate <= last_log_rate
