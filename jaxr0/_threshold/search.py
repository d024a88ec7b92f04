"""Finding the `s` at which the monodromy's spectral radius is 1, with an error estimate.

The secant method finds the root on one grid. The grid is then halved until the last three
roots agree; Richardson's extrapolation of the last two is the answer.
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.batching import batch_any, batch_max, batch_mean, select
from .._core.linalg import irregular, rough_radius
from .._core.runtime import as_float, epsilon, smallest
from .mesh import Mesh
from .method import Demand
from .operator import Vector
from .perron import dominant
from .stepping import Carried, Stepper, Trial, carry, log_monodromy

_REACH = 3.0


class Reading(NamedTuple):
    log_radius: Array
    doubt: Array  # a bound on its error, on this grid
    right: Vector
    lead_in: Vector  # the solution shortly before the end of the period: where the next reading starts
    left: Vector | None
    rivals: Array | None  # the log radius of each set of compartments that infect one another


class Gauge(abc.ABC):
    """A way to measure the spectral radius, and the effort that it is worth."""

    longest_step: ClassVar[float]  # times the fastest rate, on the coarsest grid
    most_steps: ClassVar[int]
    most_iterations: ClassVar[int]
    memory: ClassVar[tuple[int, int]]
    persists: ClassVar[bool]  # follows the root however far, and expects kinks in the radius

    @abc.abstractmethod
    def __call__(self, trial: Trial, counts: Array, guess: Vector) -> Reading: ...


class OneVector(Gauge):
    """Fast: one step of power iteration. The Collatz-Wielandt bounds say when that is enough."""

    longest_step = 2.2  # the steps are stable up to 2.78
    most_steps = 1 << 16
    most_iterations = 20
    memory = (128, 32)
    persists = False

    def __call__(self, trial: Trial, counts: Array, guess: Vector) -> Reading:
        total = jnp.sum(counts)
        # A short run-up lets the vector adapt to the new trial, which saves a whole period.
        stops = jnp.stack([total - total // 6, total, 0, total - total // 6, total - total // 6, total]).reshape(3, 2)

        def leg(x: Vector, bounds: Array) -> tuple[Vector, Carried]:
            moved = carry(trial, counts, x, *bounds)
            return moved.vector, moved

        right, legs = jax.lax.scan(leg, guess, stops)
        ratios = [part[2] / part[0] for part in legs.vector]
        low, high = jnp.min(ratios[0]), jnp.max(ratios[0])
        for ratio in ratios[1:]:
            low, high = jnp.minimum(low, jnp.min(ratio)), jnp.maximum(high, jnp.max(ratio))
        doubt = jnp.where((low > 0) & (jnp.min(legs.least) > smallest()), (high - low) / low, jnp.inf)
        lead_in = tuple(part[1] for part in legs.vector)
        return Reading(legs.log_scale[1] + legs.log_scale[2], doubt, right, lead_in, None, None)


class WholeMatrix(Gauge):
    """Sure: needs no gap between multipliers, no irreducibility and no limit on their range."""

    longest_step = 1.0  # they keep every entry positive up to 1
    most_steps = 1 << 24
    most_iterations = 40
    memory = (2048, 512)
    persists = True

    def __call__(self, trial: Trial, counts: Array, guess: Vector) -> Reading:
        found, split = dominant(log_monodromy(trial, counts)), trial.operator.split
        return Reading(
            found.log_radius, as_float(0), split(found.right), guess, split(found.left), found.log_radius_through
        )


def _scale(trial: Trial) -> Array:
    """The size of `s` that tolerances are relative to."""
    return jnp.maximum(jnp.abs(trial.s), 0.01 / trial.operator.period) if trial.for_growth else as_float(1)


def _at(trial: Trial, s: Array) -> Trial:
    return Trial(trial.operator, s, trial.for_growth)


class _Secant(NamedTuple):
    s: Array  # the next trial
    guess: Vector
    slope: Array
    slope_error: Array  # relative; infinite until a difference stands well above the doubt
    previous_s: Array
    previous: Reading
    converged: Array
    stuck: Array


def _blend(now: Vector, before: Vector, share: Array) -> Vector:
    """Extrapolate a vector that sums to 1, keeping it positive."""
    ahead = [jnp.maximum(a + share * (a - b), a / 2) for a, b in zip(now, before, strict=True)]
    total = sum(jnp.sum(part) for part in ahead)
    return tuple(part / total for part in ahead)


def _slope(now: _Secant, reading: Reading, rounding: Array, comparable: Array) -> tuple[Array, Array]:
    rise, run = reading.log_radius - now.previous.log_radius, now.s - now.previous_s
    noise = (reading.doubt + now.previous.doubt + 100 * rounding) / jnp.abs(rise)
    usable = comparable & (rise * run < 0)
    clear = usable & (noise < 0.25)
    error = noise + 2 * jnp.abs(run) + 0.01
    better = (clear & ((error < now.slope_error) | (jnp.abs(run) > 1e-3))) | (usable & jnp.isinf(now.slope_error))
    return jnp.where(better, rise / run, now.slope), jnp.where(better & clear, error, now.slope_error)


def _solve_on_grid(gauge: Gauge, trial: Trial, counts: Array, start: _Secant, rtol: Array) -> _Secant:
    rounding, period = 4 * epsilon() * jnp.sqrt(as_float(jnp.sum(counts))), trial.operator.period

    def iterate(state: tuple[_Secant, Array]) -> tuple[_Secant, Array]:
        now, iteration = state
        reading = gauge(_at(trial, now.s), counts, now.guess)
        if trial.for_growth:
            slope, slope_error, s = -period, as_float(0), reading.log_radius / period
            step = 0 * s
        else:
            slope, slope_error = _slope(now, reading, rounding, iteration > 0)
            step, direction = -reading.log_radius / slope, jnp.where(reading.log_radius > 0, 1.0, -1.0)
            # Until the slope is known, move far enough to measure it.
            step = jnp.where(jnp.isnan(slope), 0.05 * direction, step)
            step = jnp.where(jnp.isinf(slope_error), direction * jnp.maximum(jnp.abs(step), 1e-3), step)
            s = jnp.clip(now.s + step, start.s - _REACH, start.s + _REACH)

        allowed = rtol * _scale(_at(trial, s))
        unsure = 1 if gauge.persists else jnp.minimum(slope_error + 10 * jnp.abs(step), 1)
        error = jnp.abs(step) * unsure + (reading.doubt + rounding) / jnp.abs(slope)
        converged = jnp.isfinite(slope_error) & (error <= allowed)
        broken = ~jnp.isfinite(s + reading.log_radius) | (jnp.isinf(reading.doubt) & (iteration > 0))
        stuck = ~converged & (broken | ((s == now.s) & (jnp.abs(step) > allowed)))
        run = now.s - now.previous_s
        share = jnp.where((iteration > 0) & (run != 0) & (not trial.for_growth), jnp.clip((s - now.s) / run, -4, 4), 0)
        guess = _blend(reading.lead_in, now.previous.lead_in, share)
        after = _Secant(jnp.where(stuck, now.s, s), guess, slope, slope_error, now.s, reading, converged, stuck)
        return select(now.converged | now.stuck, now, after), iteration + 1

    def unfinished(state: tuple[_Secant, Array]) -> Array:
        return batch_any(~state[0].converged & ~state[0].stuck) & (state[1] < gauge.most_iterations)

    return jax.lax.while_loop(unfinished, iterate, (start, jnp.int32(0)))[0]


def _counts_needed(gauge: Gauge, trial: Trial, rough: Array, rtol: Array) -> Array:
    """For each piece, enough steps to be stable, and to see the shape of the forcing."""
    operator, stepper = trial.operator, Stepper.of(trial)
    mesh = Mesh.even(operator.edges, 6)

    def probe(index: Array, fastest: Array) -> Array:
        piece, position, count = mesh.place(index)
        moment = operator.moment(mesh.time(piece, (position + 0.5) / count))
        rate = rough_radius(lambda x: stepper.multiply(moment, x), operator.split(irregular(operator.size)))
        return jnp.where(jnp.arange(fastest.size) == piece, jnp.maximum(fastest, rate), fastest)

    fastest = jax.lax.fori_loop(0, mesh.total, probe, jnp.zeros(mesh.counts.size))
    least = jnp.where(rough, 1024, 64 * jnp.maximum(1, (1e-6 / rtol) ** 0.2)) / operator.period
    needed = jnp.ceil(jnp.diff(operator.edges) * jnp.maximum(fastest / gauge.longest_step, least) - 1e-6)
    return jnp.maximum(jnp.nan_to_num(needed, nan=jnp.inf), 1)


class Root(NamedTuple):
    s: Array
    error: Array
    right: Vector
    left: Vector | None
    counts: Array
    found: Array
    too_stiff: Array


class _Levels(NamedTuple):
    secant: _Secant
    roots: tuple[Array, Array]  # on the two grids before, NaN if there were none
    best: Root
    done: Array


def _error_estimate(roots: tuple[Array, Array, Array], rough: Array) -> Array:
    coarse, fine = roots[1] - roots[0], roots[2] - roots[1]
    # The second term vanishes if the errors fall 16-fold, and exposes chance agreement if not.
    smooth = jnp.maximum(jnp.abs(fine) / 15, jnp.abs(16 * fine - coarse) / 90)
    return jnp.where(rough, 2 * jnp.maximum(jnp.abs(fine), jnp.abs(coarse) / 2), smooth)


def _overtaking(now: Reading, before: Reading, slope: Array) -> Array:
    """How far a faster, less well resolved strain might yet rise above the dominant one."""
    if now.rivals is None or before.rivals is None:
        return as_float(0)
    rivals, gain = now.rivals - now.log_radius, (now.rivals - now.log_radius) - (before.rivals - before.log_radius)
    return jnp.max(jnp.where(gain > 0, rivals + gain, 0), initial=0) / jnp.abs(slope)


def find_root(gauge: Gauge, trial: Trial, slope: Array, demand: Demand) -> Root:
    """Start from `trial.s` and a guess at the slope there (or NaN).

    Under `vmap` all rows share the grid, and those that need much more are left.
    """
    rtol, rough, skip = demand
    needed = _counts_needed(gauge, trial, rough, rtol)
    skip = skip | ~jnp.isfinite(trial.s)
    too_stiff = ~skip & (4 * jnp.sum(needed) > gauge.most_steps)
    effort = jnp.where(skip | too_stiff, 0, jnp.sum(needed))
    skip = skip | too_stiff | (effort * batch_mean(as_float(effort > 0)) > 8 * batch_mean(effort))
    counts = batch_max(jnp.where(skip, 1, needed).astype(jnp.int32))
    guess = trial.operator.split(jnp.ones(trial.operator.size) / trial.operator.size)

    def level(state: tuple[_Levels, Array, Array]) -> tuple[_Levels, Array, Array]:
        now, counts, number = state
        # The coarser roots count for less, in the answer and in its error estimate.
        slack = jnp.where(jnp.isnan(now.roots[1]), 8, jnp.where(jnp.isnan(now.roots[0]), 1, 0.25))
        tolerance = rtol * jnp.where(rough, 0.05, slack)
        secant = _solve_on_grid(gauge, trial, counts, now.secant._replace(stuck=now.done), tolerance)
        roots = (*now.roots, secant.s)
        change = jnp.nan_to_num(roots[2] - roots[1])
        error = _error_estimate(roots, rough) + _overtaking(secant.previous, now.secant.previous, secant.slope)
        found = secant.converged & (error <= rtol * _scale(_at(trial, secant.s)))
        following, keeps_grid = 2 * counts, secant.converged
        if gauge.persists:
            # Far from the first guess the rates differ, and the sequence of grids starts anew.
            wanted = _counts_needed(gauge, _at(trial, secant.s), rough, rtol)
            keeps_grid &= jnp.all(counts >= 0.85 * wanted)
            found &= keeps_grid
            fresh = jnp.clip(wanted, counts, 4 * counts).astype(jnp.int32)
            moved_on = ~keeps_grid & (jnp.abs(secant.s - now.secant.s) > _REACH / 2)
            following = batch_max(jnp.where(moved_on, fresh, jnp.maximum(fresh, following)))
        exhausted = jnp.sum(following) > gauge.most_steps
        s = secant.s + jnp.where(rough, 0, change / 15)
        reading = secant.previous
        best = Root(s, error, reading.right, reading.left, counts, found, ~found & exhausted)
        share = jnp.where(jnp.isnan(now.roots[1]), 0, 1 / 16)
        ahead = secant._replace(
            s=secant.s + jnp.where(keeps_grid, change / 16, 0),
            guess=select(secant.converged, _blend(secant.guess, now.secant.guess, share), guess),
            converged=jnp.asarray(False),
        )
        history = select(keeps_grid, (roots[1], roots[2]), (jnp.nan * s, jnp.nan * s))
        # Long steps can make a decaying vector negative, which one finer grid cures.
        second_chance = (number == 0) & jnp.isinf(secant.previous.doubt)
        done = found | exhausted | (~secant.converged & ~second_chance & (not gauge.persists))
        return select(now.done, now, _Levels(ahead, history, best, done)), following, number + 1

    def worth_going_on(state: tuple[_Levels, Array, Array]) -> Array:
        # A few stragglers are cheaper to redo alone than a finer grid is for everyone.
        share = batch_mean(as_float(~state[0].done))
        return jnp.where(state[2] < 3, share > 0, share > 0.01) & (state[2] < 80)

    nan, no = as_float(jnp.nan), jnp.asarray(False)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(gauge, trial, counts, guess))
    first = _Levels(
        _Secant(trial.s, guess, slope, as_float(jnp.inf), trial.s, blank, no, no),
        (nan, nan),
        Root(trial.s, nan, blank.right, blank.left, counts, no, too_stiff),
        skip,
    )
    end, following, _ = jax.lax.while_loop(worth_going_on, level, (first, counts, jnp.int32(0)))
    # Every row gets the finest grid that was used, so that what follows shares it too.
    return end.best if gauge.persists else end.best._replace(counts=jnp.maximum(following // 2, 1))
