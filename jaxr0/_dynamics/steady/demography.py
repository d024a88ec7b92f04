"""What happens without the disease: which compartments change, and by which flows."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxr0._core.runtime import as_float
from jaxr0._core.tracing.closure import Closed
from jaxr0._core.tracing.dependence import dependence_on
from jaxr0._core.tracing.structure import facts_in_time
from jaxr0._model.delays.hidden import ages, just_entered
from jaxr0._model.equations import Equations, State, gross_traffic, net_change
from jaxr0._model.layout import Layout, Link, pack, unpack

from .attractor import Elements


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
    # A tally, as of the dead, grows for ever and affects nothing.
    uses = dependence_on(lambda state: equations.rates(as_float(0), state), layout.empty_state())
    moving &= {link.source for link in links}.union(*(use.reads for use in uses.values()))
    links = tuple(link for link in links if {link.source, link.target} & (moving - {None}))
    return tuple(name for name in layout.compartments if name in moving), links


class Demography(NamedTuple):
    """The uninfected compartments that change, as one flat state."""

    equations: Equations
    start: State  # also of those that do not change
    moving: tuple[str, ...]
    links: tuple[Link, ...]

    @staticmethod
    def of(equations: Equations) -> "Demography":
        start = _before_seeding(equations)
        return Demography(equations, start, *_what_moves(equations, start))

    @property
    def layout(self) -> Layout:
        return self.equations.layout

    def flat(self, state: State) -> Array:
        return pack((self.layout.empty_state() | state)[name] for name in self.moving)

    def state(self, y: Array) -> State:
        return self.start | unpack(y, self.layout.shapes_of(self.moving))

    def _rates(self, t: Array, y: Array) -> dict[str, Array]:
        return self.equations.rates(t, self.layout.empty_state() | self.state(y))

    def balance(self) -> Closed:
        """The net change of each, and the gross traffic that it is the balance of, by time and flat state."""

        def both(t: Array, y: Array) -> tuple[Array, Array]:
            rates, like = self._rates(t, y), self.layout.empty_state()
            return self.flat(net_change(self.links, rates, like)), self.flat(gross_traffic(self.links, rates, like))

        return Closed(both, as_float(0), self.flat(self.start))

    def infection(self) -> Closed:
        """The rates that make up F and V, for one of every infected kind, by time and flat state."""
        layout, empty = self.layout, self.layout.empty_state()
        none = {name: empty[name] for name in layout.infected}

        def rates(t: Array, y: Array) -> Array:
            at = lambda infected: self.equations.rates(t, empty | self.state(y) | infected)
            slopes = jax.jvp(at, (none,), (jax.tree.map(jnp.ones_like, none),))[1]
            return pack(slopes[link.name] for link in layout.ordinary if layout.touches_infected(link))

        return Closed(rates, as_float(0), self.flat(self.start))

    def nonlinear_links(self) -> dict[Link, frozenset[str]]:
        """Each with the compartments that it reads."""
        empty = self.layout.empty_state()
        rates = lambda state: self.equations.rates(as_float(0), empty | self.start | state)
        uses = dependence_on(rates, {name: empty[name] for name in self.moving})
        return {link: uses[link.name].reads for link in self.links if uses[link.name].nonlinear}

    @property
    def is_open(self) -> bool:
        return any(not {link.source, link.target} <= {*self.moving} for link in self.links)

    def has_supply(self) -> Array:
        """For each number, whether a flow from outside would fill it even if all were empty."""
        empty = self.layout.empty_state()
        occupied = {name: size for name, size in self.start.items() if name not in self.moving}
        facts = facts_in_time(lambda t: self.equations.rates(t, self.layout.empty_state() | occupied))
        supplied = {link.target for link in self.links if link.source is None and not facts[link.name].zero}
        return self.flat({name: empty[name] + (name in supplied) for name in self.moving}) > 0

    def elements(self) -> Elements:
        layout, populations, groups, hidden = self.layout, [], [], []
        largest = max(map(math.prod, layout.shapes))
        for name in self.moving:
            owner = next(other for other in layout.visible if name in (other, ages(other)))
            population = next(index for index, names in enumerate(layout.populations()) if owner in names)
            size, count = math.prod(layout.shape(name)), math.prod(layout.shape(owner))
            populations += [population] * size
            groups += (population * largest + np.repeat(np.arange(count), size // count)).tolist()
            hidden += [name != owner] * size
        return Elements(tuple(populations), tuple(groups), tuple(hidden))
