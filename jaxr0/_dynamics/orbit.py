"""The periodic orbit that a forced system settles to, as a piecewise polynomial."""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.checks import Check, Status
from .._core.runtime import as_float, epsilon, smallest
from .._model.jumps import branch_changes
from .._model.schedule import Schedule
from .integrate import Field, Path, Problem, Solver, integrate, longest_step
from .settling import Settling, attach, conserved

_DEGREE = 7
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, _DEGREE))
_MOST_PASSES = 200
_MOST_KINKS = 512


class Orbit(eqx.Module):
    panels: Array  # their ends, spanning one period
    coefficients: Array  # panels x (degree + 1) x state
    floor: Array  # 0 for a state that the solver never found negative, and otherwise -inf

    def __call__(self, t: Array) -> Array:
        period = self.panels[-1] - self.panels[0]
        t = t - period * jnp.floor(jax.lax.stop_gradient((t - self.panels[0]) / period))
        index = jnp.sum(self.panels[1:-1] < t)
        left, right, terms = self.panels[index], self.panels[index + 1], self.coefficients[index]
        x = (2 * t - left - right) / jnp.where(right > left, right - left, 1)
        current, previous = terms[-1], jnp.zeros_like(terms[0])
        for term in terms[-2:0:-1]:
            current, previous = term + 2 * x * current - previous, current
        state = terms[0] + x * current - previous
        # The polynomial dips below zero where a population that had all but died out takes off again.
        return state + jax.lax.stop_gradient(jnp.maximum(self.floor - state, 0))


def _coefficients(states: Array) -> Array:
    rows = _DEGREE * np.arange((len(states) - 1) // _DEGREE)[:, None] + np.arange(_DEGREE + 1)
    return jnp.einsum("ck,pks->pcs", _TO_CHEBYSHEV, states[rows])


class _Cycle(Settling):
    field: Field
    schedule: Schedule
    panels: Array
    skip: Array
    rtol: Array
    sharp: bool = eqx.field(static=True)

    def path(self, y: Array, solver: Solver) -> tuple[Array, Path]:
        nodes = self.panels[:-1, None] + jnp.diff(self.panels)[:, None] * _NODES[:-1]
        problem = Problem(
            self.field,
            y,
            jnp.append(nodes, self.panels[-1]),
            self.schedule,
            jnp.maximum(self.rtol * 1e-4, 500 * epsilon()),
            as_float(smallest()) + 1e-40 * jnp.sum(jax.lax.stop_gradient(y)),
            longest_step(self.schedule, as_float(0), self.sharp),
            self.skip,
        )
        path = integrate(problem, solver, many_inputs_reverse=False)
        return jnp.concatenate([y[None], path.states]), path

    def follow(self, y: Array) -> tuple[Array, Array]:
        states, _ = self.path(y, Solver())
        return states, states[-1] - y

    def neutral_below(self, singular_values: Array) -> Array:
        return as_float(epsilon() ** 0.5)


class _Search(NamedTuple):
    y: Array
    knots: Array  # the panel ends that are free to move
    states: Array
    settled: Array
    resolved: Array
    refinements: Array
    passes: Array
    broken: Array
    exhausted: Array


def _newton_move(cycle: _Cycle, y: Array, states: Array, multipliers: Array) -> tuple[Array, Array]:
    """The next guess, and whether `y` was already good enough."""
    residual, jacobian = states[-1] - y, multipliers - jnp.eye(y.size)
    projector, weight = conserved(cycle, jacobian)
    move = jnp.linalg.solve(weight * projector - jacobian, residual)
    # Newton's method also finds orbits that repel. Where neighbours move apart, just wait.
    later = jnp.linalg.matrix_power(multipliers, 1 << 12)
    attracting = jnp.max(jnp.abs(later)) < 1e3 * (1 + jnp.max(jnp.abs(multipliers)))
    tiny = 1e-13 * (jnp.sum(y) + 1e-6 * jnp.sum(cycle.start))
    safe = attracting & jnp.all(y + move >= -tiny - 1e-6 * y)
    allowed = cycle.rtol / 50 * y + tiny
    settled = jnp.all((jnp.abs(move) <= allowed) & (jnp.abs(residual) <= allowed))
    return jnp.maximum(jnp.where(safe, y + move, states[-1]), 0), settled


def _unresolved(panels: Array, states: Array) -> Array:
    """Each panel's share of the error in the time average of the worst compartment."""
    coefficients, widths = jnp.abs(_coefficients(states)), jnp.diff(panels)[:, None]
    total = jnp.sum(widths * coefficients[:, 0], axis=0) + 1e-12 * jnp.sum(widths) * jnp.max(states)
    return jnp.max(widths * (coefficients[:, -1] + coefficients[:, -2] / 8) / (total + smallest()), axis=1)


def find_orbit(
    field: Field, start: Array, t0: Array, schedule: Schedule, skip: Array, rtol: Array, sharp: bool, what: str
) -> tuple[Orbit, list[Check]]:
    """The orbit reached from `start` at time `t0`, by Newton's method on the one-period map."""
    period, edges = schedule.period, schedule.edges()
    assert period is not None
    begin = t0 - period * jnp.floor(jax.lax.stop_gradient((t0 - edges[0]) / period))
    jumps = jnp.where(edges[:-1] < begin, edges[:-1] + period, edges[:-1])
    count = (128 if sharp else 48) + (2 * jumps.size if jumps.size < 64 else 0)
    # A polynomial cannot follow a kink, and a year of daily temperatures has hundreds.
    sizes = jnp.ones_like(start) + jax.lax.stop_gradient(start)
    kinks = branch_changes(
        lambda t: field(t, sizes)[0], schedule, begin, jnp.where(skip, begin, begin + period), _MOST_KINKS, False
    )
    if sharp and kinks is not None:
        spare = begin + period * (jnp.arange(_MOST_KINKS) * 0.6180339887 + 0.01) % period
        jumps = jnp.hstack([jumps, jax.lax.stop_gradient(jnp.where(jnp.isfinite(kinks[0]), kinks[0], spare))])

    def cycle_with(knots: Array) -> _Cycle:
        panels = jnp.hstack([begin, jnp.sort(jnp.hstack([jumps, begin + knots * period])), begin + period])
        return _Cycle(start, field, schedule, panels, skip, rtol, sharp)

    def improve(now: _Search) -> _Search:
        cycle = jax.lax.stop_gradient(cycle_with(now.knots))

        def one_period(y: Array) -> tuple:
            states, path = cycle.path(y, Solver(adjoint=diffrax.ForwardMode()))
            return states[-1], (states, path)

        multipliers, (states, path) = jax.jacfwd(one_period, has_aux=True)(now.y)
        y, settled = _newton_move(cycle, now.y, states, multipliers)
        errors = _unresolved(cycle.panels, states)
        resolved = jnp.sum(errors) <= rtol / 2
        # Spread the knots so that each panel carries the same share of the error.
        weights = jnp.cumsum(errors ** (1 / _DEGREE) + 1e-2 * rtol ** (1 / _DEGREE) / count)
        shares = (cycle.panels - cycle.panels[0]) / (cycle.panels[-1] - cycle.panels[0])
        spread = jnp.interp(even * weights[-1], jnp.hstack([0.0, weights]), shares)
        refine = settled & ~resolved
        knots = jnp.where(refine, spread, now.knots)
        return _Search(
            y, knots, states, settled, resolved, now.refinements + refine, now.passes + 1, path.failed, path.exhausted
        )

    def unfinished(now: _Search) -> Array:
        return ~(now.broken | (now.settled & now.resolved)) & (now.refinements < 6) & (now.passes < _MOST_PASSES)

    # Offset so that a knot is unlikely to fall on a jump.
    even = (jnp.arange(count) + 0.9137) / (count + 1)
    no, zero = jnp.asarray(False), jnp.int32(0)
    states = jnp.zeros((_DEGREE * (count + jumps.size + 1) + 1, start.size))
    first = _Search(jax.lax.stop_gradient(start), even, states, no, no, zero, zero, skip, no)
    found = jax.lax.while_loop(unfinished, improve, first)

    cycle = cycle_with(found.knots)
    remedy = "Give the model a disease_free(t) method."
    checks = [
        Check(found.exhausted, Status.TOO_STIFF, f"The {what} are too stiff to follow. {remedy}"),
        Check(
            found.broken | ~found.settled,
            Status.NO_DISEASE_FREE_STATE,
            f"The {what} do not settle to a periodic state. Check that births and deaths balance. {remedy}",
        ),
        Check(
            ~found.resolved,
            Status.NOT_CONVERGED,
            f"The {what} vary too sharply for rtol=$0. Declare kinks as breakpoints, or raise rtol. {remedy}",
            rtol,
        ),
    ]
    negative = jnp.min(found.states, axis=0) < -rtol * jnp.max(found.states, axis=0)
    return Orbit(cycle.panels, _coefficients(attach(cycle, found.states)), jnp.where(negative, -jnp.inf, 0.0)), checks
