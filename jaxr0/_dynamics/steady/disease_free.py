"""The state that a population is in before the disease arrives: the attractor of its uninfected compartments."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxr0._core.checks import Check, Status, any_failed, first_where
from jaxr0._core.messages import worded
from jaxr0._core.runtime import Tolerance, as_float
from jaxr0._core.shapes import Column, Flag, Scalar
from jaxr0._core.tracing.closure import Closed
from jaxr0._core.tracing.structure import facts_in_time, merged
from jaxr0._core.undefined import undefined_derivative
from jaxr0._dynamics.ode.thresholds import choices_at, has_crossed
from jaxr0._model.equations import Equations, State, gross_traffic, net_change
from jaxr0._model.schedule import Schedule
from jaxr0._model.timing.periodicity import probe_times, times_through_period

from .attractor import Attractor, Dynamics, Elements, find_attractor
from .demography import Demography
from .orbit import kinks_of, padded, trace_orbit
from .refusals import subject, unsettled_checks, vanishing_checks
from .settling import SAME_STATE, attach
from .shares import AtFixedSize, Balance, Scaling, find_scaling
from .waiting import Forced, Unforced, Uninfected, Velocity

_FORMULA_ERROR = Tolerance(1e-7)  # the share of the traffic by which a given disease_free(t) may be off
_MOST_PERIODS = 8  # in a cycle
_MOST_JUMPS = 128  # in a cycle of several periods, each of which is a piece of every later solve


class DiseaseFree(NamedTuple):
    state: Callable[[Array], State]  # a pytree. It omits compartments that are always empty
    schedule: Schedule  # its period is that of the state, which may be several of the model's
    checks: list[Check]


class _Frozen(eqx.Module):
    balance: Balance
    t: Array

    def __call__(self, y: Column) -> tuple[Array, Array]:
        return self.balance(self.t, y)


class _Net(eqx.Module):
    balance: Balance

    def __call__(self, t: Scalar, y: Column) -> Array:
        return self.balance(t, y)[0]


def _check_given(equations: Equations, given: Callable[[Array], State]) -> list[Check]:
    layout, times = equations.layout, probe_times(equations.schedule)
    for delay in layout.delays:
        if delay.source not in layout.infected and delay.source in given(times[0]):
            raise ValueError(
                f"{layout.owner}.disease_free(t) cannot say how long those in {delay.source!r} have been there. "
                "Leave that compartment out if it is empty, or remove the method to have the state computed."
            )

    def compare(t: Scalar) -> tuple[State, State, State, State]:
        state, slope = jax.jvp(lambda t: layout.empty_state() | given(t), (t,), (jnp.ones_like(t),))
        rates, links = equations.rates(t, state), layout.ordinary  # nobody is in a delay
        return state, slope, net_change(links, rates, state), gross_traffic(links, rates, state)

    state, slope, change, gross = jax.lax.stop_gradient(jax.vmap(compare)(times))
    method, infected, checks = f"{layout.owner}.disease_free(t)", [], []
    for name in layout.visible:
        size = state[name]
        bad = size != 0 if name in layout.infected else ~(size >= 0)
        rule = "it is infected, so it must be empty" if name in layout.infected else "it must not be negative"
        message = f"{method} is not a disease-free state: it gives {name!r} the size $0, but {rule}."
        infected.append(Check(bad, Status.NO_DISEASE_FREE_STATE, message, first_where(bad, size)))
        bad = jnp.abs(slope[name] - change[name]) > _FORMULA_ERROR() * jnp.max(gross[name], axis=0)
        message = (
            f"{method} is not a disease-free state: at t = $0 the flows change {name!r} at the rate $1, but it "
            "changes at the rate $2. Correct it, or remove the method to have the state computed."
        )
        when = first_where(bad.reshape(len(times), -1).any(axis=1), times)
        values = when, first_where(bad, change[name]), first_where(bad, slope[name])
        checks.append(Check(bad, Status.NO_DISEASE_FREE_STATE, message, *values))
    return infected + checks


def _search(demography: Demography, system: Dynamics, scaling: Scaling | None, skip: Flag) -> tuple[Attractor, list]:
    attractor = find_attractor(system, demography.elements(), skip)
    checks = unsettled_checks(demography, system, attractor)
    if scaling is not None:
        checks += vanishing_checks(demography, jax.lax.stop_gradient(system), attractor, scaling)
    return attractor, checks


def _attached(
    demography: Demography, system: Dynamics, attractor: Attractor, states: Float[Array, "times n"]
) -> tuple[Array, Check]:
    units = attractor.bordered.units
    if not system.linear:
        system = dataclasses.replace(system, start=_gathered(system.start, units, demography.elements()))
    return attach(system, states, units, demography.layout.owner)


def _gathered(start: Column, units: Column, elements: Elements) -> Column:
    """The same totals, with those in a nearly empty compartment, whose weight is lost to rounding, in the fullest."""
    fullest = jnp.argmax(elements.same_group * units, axis=1)
    lost = units < SAME_STATE() * units[fullest]
    moved = jnp.where(lost, start - units / 2, 0)
    return (start - moved).at[fullest].add(jnp.where(elements.is_hidden, 0, moved))


def _across_thresholds(
    states: Float[Array, "times n"], system: Forced, written: Velocity, owner: str
) -> tuple[Array, list[Check]]:
    """A cycle's polynomials do not move with a crossing. At a kink that spoils the second derivative only."""
    choices = jax.vmap(lambda t, y: choices_at(written, t, y))(system.stops, states)
    if not choices:
        return states, []
    first = jax.tree.map(lambda leaf: leaf[0], choices)
    jumping = lambda choices: [choice for choice in choices if choice.outcome is not None]
    cause = (
        f"Some derivatives of {owner} are NaN, since its disease-free cycle crosses a threshold at which a rate "
        "changes formula. Make the change smooth, with jax.nn.sigmoid or jax.nn.softplus."
    )
    checks = []
    for order, kind in ((1, jumping), (2, list)):
        if kind(choices):
            crossed = jnp.any(jax.vmap(has_crossed, (None, 0))(kind(first), kind(choices)))
            states, check = undefined_derivative(states, system, crossed, cause, order=order)
            checks.append(check)
    return states, checks


def _equilibrium(demography: Demography, balance: Balance, scaling: Scaling | None, skip: Flag) -> DiseaseFree:
    schedule = demography.equations.schedule
    system = Unforced(
        demography.flat(demography.start), not demography.nonlinear_links(), _Frozen(balance, schedule.origin())
    )
    attractor, checks = _search(demography, system, scaling, skip)
    (y,), undefined = _attached(demography, system, attractor, attractor.y[None])
    return DiseaseFree(Closed(lambda t: demography.state(y), as_float(0)), schedule, [*checks, undefined])


def _cycle(
    demography: Demography, balance: Balance, scaling: Scaling | None, written: Balance, rtol: Scalar, skip: Flag
) -> DiseaseFree:
    schedule, start, t0 = demography.equations.schedule, demography.flat(demography.start), demography.equations.t0
    period, nonlinear = schedule.period, demography.nonlinear_links()
    assert period is not None
    most = max(1, min(_MOST_PERIODS, _MOST_JUMPS // max(schedule.recurring.size, 1))) if nonlinear else 1
    # The cycle begins at the time of year of t0, and ends before any switch.
    t0 = as_float(0) if t0 is None else t0
    before = jnp.floor(jax.lax.stop_gradient((t0 - schedule.origin()) / period)) + (most - 1) * (
        schedule.switches.size > 0
    )
    begin, sizes = t0 - before * period, 1 + jax.lax.stop_gradient(start)
    sharp = merged(facts_in_time(lambda t: written(t, sizes))).sharp
    kinks = kinks_of(_Net(written), sizes, schedule, begin, skip) if sharp else jnp.zeros(0)
    stops = jnp.hstack([begin, jnp.sort(padded(kinks, begin, period)), begin + period])
    system = Forced(start, not nonlinear, Uninfected(_Net(balance)), schedule, stops, before, rtol, sharp, most)
    attractor, checks = _search(demography, system, scaling, skip)

    # Compartments that act on each other, as a resident strain and its hosts do, have sharp peaks.
    interacting = any(len(reads) > 1 or None not in (link.source, link.target) for link, reads in nonlinear.items())
    panels, periods = 256 if interacting else 128 if sharp else 48, attractor.waited.periods
    traced = trace_orbit(system, attractor.y, periods, kinks, panels, skip | any_failed(checks))
    message = subject(demography) + worded(
        " vary too sharply for <rtol=$0>. Declare kinks as breakpoints, or raise <rtol>, or give "
        "the model a disease_free(t) method."
    )
    checks.append(Check(~traced.resolved, Status.NOT_CONVERGED, message, rtol))
    states, undefined = _attached(demography, traced.system, attractor, traced.states)
    states, crossings = _across_thresholds(states, traced.system, _Net(written), demography.layout.owner)
    orbit, checks = traced.orbit(states), checks + crossings
    if most > 1:
        schedule = schedule.repeated(jax.lax.stop_gradient(traced).shortest_cycle(periods), most)
    return DiseaseFree(Closed(lambda t: demography.state(orbit(t)), as_float(0)), schedule, [*checks, undefined])


def find_disease_free(written: Equations, equations: Equations, skip: Flag, rtol: Scalar) -> DiseaseFree:
    """The disease-free equilibrium or cycle: the model's own formula, checked, or else computed.

    `equations` is `written.from_positive_side()`, which has the right derivatives at a guard.
    """
    schedule = equations.schedule
    if equations.disease_free is not None:
        return DiseaseFree(equations.disease_free, schedule, _check_given(equations, equations.disease_free))
    demography = Demography.of(written)
    if not demography.moving:
        return DiseaseFree(Closed(lambda t: demography.start, as_float(0)), schedule, [])

    as_written, start = demography.balance(), demography.flat(demography.start)
    demography = demography._replace(equations=equations)
    balance, scaling = as_written if equations is written else demography.balance(), None
    if demography.is_open:
        fixed = jax.lax.stop_gradient((balance, demography.infection(), start))
        scaling = find_scaling(*fixed, demography.elements(), times_through_period(schedule))
        balance = AtFixedSize(balance, scaling.held, demography.elements().hidden)
    if schedule.period is not None and merged(facts_in_time(lambda t: as_written(t, jnp.ones_like(start)))).timed:
        return _cycle(demography, balance, scaling, as_written, rtol, skip)
    return _equilibrium(demography, balance, scaling, skip)
