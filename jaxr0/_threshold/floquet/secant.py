"""Finding, on one grid, the root of g(s) = log ρ(M(eˢ)), by the secant method: s ← s - g(s) / slope.

g is convex and falling. It can be flat for a long way, where a slow compartment dominates, and then very steep, so the
robust search guards the secant with a bracket. For the growth rate there is no root to find, and the loop only repeats
the power iteration.

This is not `_core.roots`, because each value of g costs a period of steps and nearly all the time of a sweep is spent
here. This loop improves the eigenvector and the root together, weighs each value by its error bound, and carries the
slope over to the next grid, so the fast search needs neither converged values of g nor a bracket.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.batching import batch_any, select
from jaxr0._core.runtime import as_float, epsilon
from jaxr0._core.shapes import Flag, Scalar
from jaxr0._threshold.linearisation.mesh import Counts
from jaxr0._threshold.method import NEGLIGIBLE_GROWTH

from .operator import Vector
from .runge_kutta import Trial
from .spectral_radius import Radius, RadiusMethod

# How far log R may move before the grid must be chosen anew.
REACH = 3.0
_FIRST_STEP = 0.05  # in log R, when nothing is known of the slope
_MEASURING_STEP = 1e-3  # in log R: long enough to measure the slope above the error bounds
_MOST_SLOPE_NOISE = 0.25  # a slope counts as measured once the error bounds are below this share of the rise
_NEAR_ROOT = 1e-4  # how small g must be to trust a slope that was first measured on this grid
_MOST_EXTRAPOLATION = 4  # of the eigenvector, in units of its last change


def scale_of(trial: Trial, s: Scalar) -> Scalar:
    """The size that tolerances on `s` are relative to."""
    return jnp.maximum(jnp.abs(s), NEGLIGIBLE_GROWTH / trial.operator.period) if trial.for_growth else as_float(1)


class Secant(NamedTuple):
    """The state of the iteration. `guess` is for the eigenvector, and `previous` is the radius at `previous_s`."""

    s: Scalar  # the next trial
    guess: Vector
    slope: Scalar
    slope_error: Scalar  # relative; infinite until a difference stands well above the error bounds
    previous_s: Scalar
    previous: Radius
    converged: Flag
    stuck: Flag  # the search gave up on this grid


def extrapolated(now: Vector, before: Vector, share: Scalar) -> Vector:
    """Extrapolate a vector that sums to 1, keeping it positive."""
    ahead = [jnp.maximum(a + share * (a - b), a / 2) for a, b in zip(now, before, strict=True)]
    total = sum(jnp.sum(part) for part in ahead)
    return tuple(part / total for part in ahead)


def _slope(now: Secant, radius: Radius, rounding: Scalar, comparable: Flag) -> tuple[Scalar, Scalar]:
    """The better of the slope so far and the newest secant's, with its relative error."""
    rise, run = radius.log_radius - now.previous.log_radius, now.s - now.previous_s
    noise = (radius.error_bound + now.previous.error_bound + 100 * rounding) / jnp.abs(rise)
    usable = comparable & (rise * run < 0)
    clear = usable & (noise < _MOST_SLOPE_NOISE)
    # The curvature adds an error in proportion to the run, and the next grid changes the slope a little.
    error = noise + 2 * jnp.abs(run) + 0.01
    better = (clear & ((error < now.slope_error) | (jnp.abs(run) > _MEASURING_STEP))) | (
        usable & jnp.isinf(now.slope_error)
    )
    return jnp.where(better, rise / run, now.slope), jnp.where(better & clear, error, now.slope_error)


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar


def _guarded(now: Secant, radius: Radius, step: Scalar, bracket: _Bracket, stalled: Flag, allowed: Scalar) -> Scalar:
    """The step to take when only a closed bracket counts as convergence."""
    direction, width = jnp.where(radius.log_radius > 0, 1.0, -1.0), bracket.high - bracket.low
    # Aim just past the root, so that the bracket closes from the other side.
    length = jnp.abs(step) + jnp.where(jnp.abs(step) < allowed, allowed / 4, 0)
    length = jnp.where(stalled, jnp.maximum(length, 3 * jnp.abs(now.s - now.previous_s)), length)
    return direction * jnp.where(jnp.isfinite(width) & (stalled | (length >= width)), width / 2, length)


def solve_on_grid(method: RadiusMethod, trial: Trial, counts: Counts, start: Secant, rtol: Scalar) -> Secant:
    """Iterate from `start` until the root is within `rtol`. Under `vmap` a finished row waits for the others."""
    # Rounding errors add up over the steps like a random walk.
    rounding, period = 4 * epsilon() * jnp.sqrt(as_float(jnp.sum(counts))), trial.operator.period

    def iterate(state: tuple[Secant, _Bracket, Array]) -> tuple[Secant, _Bracket, Array]:
        now, bracket, iteration = state
        radius = method(trial.at(now.s), counts, now.guess)
        excess, error_bound = radius.log_radius, radius.error_bound + rounding
        if trial.for_growth:
            slope, slope_error, s, share = -period, as_float(0), excess / period, as_float(0)
            converged, pinned = error_bound <= rtol * scale_of(trial, s) * period, jnp.asarray(False)
        else:
            slope, slope_error = _slope(now, radius, rounding, iteration > 0)
            to_root, direction = -excess / slope, jnp.where(excess > 0, 1.0, -1.0)
            # Until the slope is known, move far enough to measure it.
            step = jnp.where(jnp.isnan(slope), _FIRST_STEP * direction, to_root)
            step = jnp.where(jnp.isinf(slope_error), direction * jnp.maximum(jnp.abs(step), _MEASURING_STEP), step)
            error = error_bound / jnp.abs(slope)
            if method.bracketed:
                bracket = select(excess > 0, bracket._replace(low=now.s), bracket._replace(high=now.s))
                stalled = (iteration > 0) & (excess / now.previous.log_radius > 0.5)
                converged = (bracket.high - bracket.low <= rtol) & (error <= rtol)
                inside = jnp.clip(now.s + to_root, *bracket) - now.s
                step = jnp.where(converged, inside, _guarded(now, radius, step, bracket, stalled, rtol))
            else:
                # The step will miss by the error of the slope, and by the curvature along the way.
                error += jnp.abs(step) * jnp.minimum(slope_error + 10 * jnp.abs(step), 1)
                # A steep slope measured elsewhere must not pass a plateau off as the root.
                near = jnp.isfinite(start.slope_error) | (jnp.abs(excess) <= jnp.maximum(_NEAR_ROOT, 10 * rtol))
                converged = jnp.isfinite(slope_error) & (error <= rtol) & near
            s = jnp.clip(now.s + step, start.s - REACH, start.s + REACH)
            pinned, run = (s == now.s) & (jnp.abs(step) > rtol), now.s - now.previous_s
            share = jnp.where(
                (iteration > 0) & (run != 0), jnp.clip((s - now.s) / run, -_MOST_EXTRAPOLATION, _MOST_EXTRAPOLATION), 0
            )

        stuck = ~converged & (pinned | ~jnp.isfinite(s + excess) | (jnp.isinf(error_bound) & (iteration > 0)))
        guess = extrapolated(radius.next_guess, now.previous.next_guess, share)
        after = Secant(jnp.where(stuck, now.s, s), guess, slope, slope_error, now.s, radius, converged, stuck)
        return select(now.converged | now.stuck, now, after), bracket, iteration + 1

    def unfinished(state: tuple[Secant, _Bracket, Array]) -> Array:
        return batch_any(~state[0].converged & ~state[0].stuck) & (state[2] < method.most_iterations)

    everywhere = _Bracket(as_float(-jnp.inf), as_float(jnp.inf))
    return jax.lax.while_loop(unfinished, iterate, (start, everywhere, jnp.int32(0)))[0]
