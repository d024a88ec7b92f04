"""The state that a population is in before the disease arrives."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._core.checks import Check, Status, first_where
from .._core.closure import Closed
from .._core.runtime import as_float, epsilon
from .._core.structure import facts_in_time, merged
from .._model.delays import just_entered
from .._model.equations import Equations, State, gross_traffic, net_change
from .._model.layout import Layout, Link, pack, unpack
from .._model.periodicity import probe_times
from .integrate import Field
from .orbit import find_orbit
from .settling import Steady, settle


def _origin_of(layout: Layout, compartment: str) -> str | None:
    """The uninfected compartment that the occupants of an infected one came from."""
    upstream = {compartment}
    for _ in layout.infected:
        sources = {link.source for link in layout.links if link.target in upstream}
        origins = [name for name in layout.compartments if name in sources and name not in layout.infected]
        if origins:
            return origins[0]
        upstream |= sources.intersection(layout.infected)
    return None


def _before_seeding(equations: Equations) -> State:
    """The uninfected compartments that are occupied once the seeded cases are handed back."""
    layout, seeded = equations.layout, equations.seeded()
    state = {name: size for name, size in seeded.items() if name not in layout.infected}
    for name in layout.infected:
        origin = _origin_of(layout, name)
        if name in seeded and origin is not None:
            state[origin] = state.get(origin, 0) + seeded[name]
    return state | just_entered(equations.memories(), layout, state)


def _what_moves(equations: Equations, start: State) -> tuple[tuple[str, ...], tuple[Link, ...]]:
    """The compartments that change without the disease, and the flows that change them."""
    layout, occupied, links = equations.layout, set(start), ()

    def rates(t: Array) -> dict[str, Array]:
        return equations.rates(t, layout.empty_state() | {name: jnp.ones(layout.shape(name)) for name in occupied})

    for _ in layout.compartments:
        facts = facts_in_time(rates)
        links = tuple(
            link
            for link in layout.links
            if not (facts[link.name].zero or layout.touches_infected(link)) and (link.source or link.target)
        )
        reached = {end for link in links for end in (link.source, link.target) if end is not None}
        if reached <= occupied:
            break
        occupied |= reached
    moving = {end for link in links for end in (link.source, link.target)}
    return tuple(name for name in layout.compartments if name in moving), links


class _Uninfected(Field):
    balance: Callable[[Array, Array], tuple[Array, Array]]

    def __call__(self, t: Array, y: Array) -> tuple[Array, Array]:
        return self.balance(t, y)[0], jnp.zeros(0)


class _Frozen(eqx.Module):
    balance: Callable[[Array, Array], tuple[Array, Array]]
    t: Array

    def __call__(self, y: Array) -> tuple[Array, Array]:
        return self.balance(self.t, y)


def _check_given(equations: Equations, given: Callable[[Array], State]) -> list[Check]:
    layout, times = equations.layout, probe_times(equations.schedule)
    for delay in layout.delays:
        if delay.source not in layout.infected and delay.source in given(times[0]):
            raise ValueError(
                f"{layout.owner}.disease_free(t) cannot say how long those in {delay.source!r} have been there. "
                "Leave that compartment out if it is empty, or remove the method to have the state computed."
            )

    def compare(t: Array) -> tuple[State, State, State, State]:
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
        bad = jnp.abs(slope[name] - change[name]) > epsilon() ** 0.45 * jnp.max(gross[name], axis=0)
        message = (
            f"{method} is not a disease-free state: at t = $0 the flows change {name!r} at the rate $1, but it "
            "changes at the rate $2. Correct it, or remove the method to have the state computed."
        )
        when = first_where(bad.reshape(len(times), -1).any(axis=1), times)
        values = when, first_where(bad, change[name]), first_where(bad, slope[name])
        checks.append(Check(bad, Status.NO_DISEASE_FREE_STATE, message, *values))
    return infected + checks


def find_disease_free(equations: Equations, skip: Array, rtol: Array) -> tuple[Callable[[Array], State], list[Check]]:
    """The state as a function of time, a pytree. It omits compartments that are always empty."""
    layout, schedule = equations.layout, equations.schedule
    if equations.disease_free is not None:
        return equations.disease_free, _check_given(equations, equations.disease_free)

    start = _before_seeding(equations)
    moving, links = _what_moves(equations, start)
    if not moving:
        return Closed(lambda t: start, as_float(0)), []
    shapes = layout.shapes_of(moving)

    def balance(t: Array, y: Array) -> tuple[Array, Array]:
        state = layout.empty_state() | start | unpack(y, shapes)
        rates = equations.rates(t, state)
        net, gross = net_change(links, rates, state), gross_traffic(links, rates, state)
        return pack(net[name] for name in moving), pack(gross[name] for name in moving)

    y0 = pack((layout.empty_state() | start)[name] for name in moving)
    closed = Closed(balance, as_float(0), y0)
    facts = merged(facts_in_time(lambda t: closed(t, jnp.ones_like(y0))))
    what = f"uninfected compartments of {layout.owner} ({', '.join(moving)})"
    if facts.timed and schedule.period is not None:
        t0 = as_float(0) if equations.t0 is None else equations.t0
        orbit, checks = find_orbit(_Uninfected(closed), y0, t0, schedule, skip, rtol, facts.sharp, what)
        return Closed(lambda t: start | unpack(orbit(t), shapes), as_float(0)), checks

    y, settled = settle(Steady(y0, _Frozen(closed, schedule.origin())), skip)
    message = (
        f"The {what} do not settle to a disease-free state. Check that births and deaths balance, "
        "or give the model a disease_free(t) method."
    )
    checks = [Check(~settled, Status.NO_DISEASE_FREE_STATE, message)]
    return Closed(lambda t: start | unpack(y, shapes), as_float(0)), checks
