"""Refining the grid until the Floquet root is known to the tolerance.

The grid is halved until the last three roots agree; Richardson's extrapolation of the last
two is the answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.batching import batch_max, batch_mean, select
from jaxr0._core.linalg import irregular, rough_radius
from jaxr0._core.runtime import as_float
from jaxr0._threshold.linearisation.mesh import Mesh
from jaxr0._threshold.method import Accuracy

from .operator import Vector
from .runge_kutta import Stepper, Trial
from .secant import REACH, Secant, extrapolated, scale_of, solve_on_grid
from .spectral_radius import Radius, RadiusMethod


def _counts_needed(method: RadiusMethod, trial: Trial, rough: Array, rtol: Array) -> Array:
    """For each piece, enough steps to be stable, and to see the shape of the forcing."""
    operator, stepper = trial.operator, Stepper.of(trial)
    mesh = Mesh.even(operator.edges, 6)

    def probe(index: Array, fastest: Array) -> Array:
        piece, position, count = mesh.place(index)
        coefficients = operator.coefficients(mesh.time(piece, (position + 0.5) / count))
        rate = rough_radius(lambda x: stepper.multiply(coefficients, x), operator.split(irregular(operator.size)))
        return jnp.where(jnp.arange(fastest.size) == piece, jnp.maximum(fastest, rate), fastest)

    fastest = jax.lax.fori_loop(0, mesh.total, probe, jnp.zeros(mesh.counts.size))
    least = jnp.where(rough, 1024, 64 * jnp.maximum(1, (1e-6 / rtol) ** 0.2)) / operator.period
    for_peaks = operator.system.schedule.steps_across(jnp.diff(operator.edges))
    needed = jnp.ceil(jnp.diff(operator.edges) * jnp.maximum(fastest / method.longest_step, least) - 1e-6)
    return jnp.maximum(jnp.nan_to_num(needed, nan=jnp.inf), jnp.ceil(for_peaks))


class Root(NamedTuple):
    s: Array
    error: Array
    right: Vector
    left: Vector | None
    counts: Array
    found: Array
    too_stiff: Array


class _Levels(NamedTuple):
    secant: Secant
    roots: tuple[Array, Array]  # on the two grids before, NaN if there were none
    best: Root
    done: Array


def _error_estimate(roots: tuple[Array, Array, Array], rough: Array) -> Array:
    coarse, fine = roots[1] - roots[0], roots[2] - roots[1]
    # The second term vanishes if the errors fall 16-fold, and exposes chance agreement if not.
    smooth = jnp.maximum(jnp.abs(fine) / 15, jnp.abs(16 * fine - coarse) / 90)
    return jnp.where(rough, 2 * jnp.maximum(jnp.abs(fine), jnp.abs(coarse) / 2), smooth)


def _overtaking(now: Radius, before: Radius, slope: Array) -> Array:
    """How far a faster, less well resolved strain might yet rise above the dominant one."""
    if now.by_class is None or before.by_class is None:
        return as_float(0)
    by_class, gain = (
        now.by_class - now.log_radius,
        (now.by_class - now.log_radius) - (before.by_class - before.log_radius),
    )
    return jnp.max(jnp.where(gain > 0, by_class + gain, 0), initial=0) / jnp.abs(slope)


def find_root(method: RadiusMethod, trial: Trial, slope: Array, accuracy: Accuracy) -> Root:
    """Start from `trial.s` and a guess at the slope there (or NaN).

    Under `vmap` all rows share the grid, and those that need much more are left.
    """
    rtol, rough, skip = accuracy
    needed = _counts_needed(method, trial, rough, rtol)
    skip = skip | ~jnp.isfinite(trial.s)
    too_stiff = ~skip & (4 * jnp.sum(needed) > method.most_steps)
    effort = jnp.where(skip | too_stiff, 0, jnp.sum(needed))
    skip = skip | too_stiff | (effort * batch_mean(as_float(effort > 0)) > 8 * batch_mean(effort))
    counts = batch_max(jnp.where(skip, 1, needed).astype(jnp.int32))
    guess = trial.operator.split(jnp.ones(trial.operator.size) / trial.operator.size)

    def level(state: tuple[_Levels, Array, Array]) -> tuple[_Levels, Array, Array]:
        now, counts, number = state
        # The coarser roots count for less, in the answer and in its error estimate.
        slack = jnp.where(jnp.isnan(now.roots[1]), 8, jnp.where(jnp.isnan(now.roots[0]), 1, 0.25))
        tolerance = rtol * jnp.where(rough, 0.05, slack)
        secant = solve_on_grid(method, trial, counts, now.secant._replace(stuck=now.done), tolerance)
        roots = (*now.roots, secant.s)
        change = jnp.nan_to_num(roots[2] - roots[1])
        error = _error_estimate(roots, rough) + _overtaking(secant.previous, now.secant.previous, secant.slope)
        found = secant.converged & (error <= rtol * scale_of(trial, secant.s))
        following, keeps_grid = 2 * counts, secant.converged
        if method.bracketed:
            # Far from the first guess the rates differ, and the sequence of grids starts anew.
            wanted = _counts_needed(method, trial.at(secant.s), rough, rtol)
            keeps_grid &= jnp.all(counts >= 0.85 * wanted)
            found &= keeps_grid
            fresh = jnp.clip(wanted, counts, 4 * counts).astype(jnp.int32)
            moved_on = ~keeps_grid & (jnp.abs(secant.s - now.secant.s) > REACH / 2)
            following = batch_max(jnp.where(moved_on, fresh, jnp.maximum(fresh, following)))
        exhausted = jnp.sum(following) > method.most_steps
        s = secant.s + jnp.where(rough, 0, change / 15)
        radius = secant.previous
        best = Root(s, error, radius.right, radius.left, counts, found, ~found & exhausted)
        share = jnp.where(jnp.isnan(now.roots[1]), 0, 1 / 16)
        ahead = secant._replace(
            s=secant.s + jnp.where(keeps_grid, change / 16, 0),
            guess=select(secant.converged, extrapolated(secant.guess, now.secant.guess, share), guess),
            converged=jnp.asarray(False),
        )
        history = select(keeps_grid, (roots[1], roots[2]), (jnp.nan * s, jnp.nan * s))
        # Long steps can make a decaying vector negative, which one finer grid cures.
        second_chance = (number == 0) & jnp.isinf(secant.previous.error_bound)
        done = found | exhausted | (~secant.converged & ~second_chance & (not method.bracketed))
        return select(now.done, now, _Levels(ahead, history, best, done)), following, number + 1

    def worth_going_on(state: tuple[_Levels, Array, Array]) -> Array:
        # A few stragglers are cheaper to redo alone than a finer grid is for everyone.
        share = batch_mean(as_float(~state[0].done))
        return jnp.where(state[2] < 3, share > 0, share > 0.01) & (state[2] < 80)

    nan, no = as_float(jnp.nan), jnp.asarray(False)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(method, trial, counts, guess))
    first = _Levels(
        Secant(trial.s, guess, slope, as_float(jnp.inf), trial.s, blank, no, no),
        (nan, nan),
        Root(trial.s, nan, blank.right, blank.left, counts, no, too_stiff),
        skip,
    )
    end, following, _ = jax.lax.while_loop(worth_going_on, level, (first, counts, jnp.int32(0)))
    # Every row gets the finest grid that was used, so that what follows shares it too.
    return end.best if method.bracketed else end.best._replace(counts=jnp.maximum(following // 2, 1))
