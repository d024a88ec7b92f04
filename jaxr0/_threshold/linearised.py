"""The infected compartments near the disease-free state: x' = (F(t) - V(t)) x."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.checks import Check, Status, any_failed
from .._core.closure import Closed
from .._core.names import require_known
from .._core.runtime import as_float
from .._core.structure import facts_in_time, merged
from .._dynamics.disease_free import find_disease_free
from .._model.delays import ages
from .._model.equations import Equations, State, equations_of, gains, losses, require_model, totals
from .._model.filters import OFFSET, ORDER
from .._model.layout import Layout, Shape, as_names, pack, unpack
from .._model.linear_system import LinearSystem
from .._model.mistakes import explained
from .._model.model import Model
from .._model.parameters import parameter_checks
from .._model.periodicity import check_time_dependence, probe_times
from .._model.schedule import Schedule, schedule_of

_LARGEST_CHECKED_BY_ENTRY = 32


class Linearised(eqx.Module):
    schedule: Schedule
    owner: str = eqx.field(static=True)
    blocks: tuple[tuple[str, Shape], ...] = eqx.field(static=True)

    @abc.abstractmethod
    def apply(self, t: Array, x: State) -> tuple[State, State]:
        """F x and V x. Compartments that `x` omits are empty."""

    @abc.abstractmethod
    def nonnegative(self, t: Array) -> dict[str, Array]:
        """Rates that may not be negative, each under a phrase that names it."""

    @property
    def shapes(self) -> dict[str, Shape]:
        return dict(self.blocks)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.blocks)

    @property
    def owners(self) -> np.ndarray:
        """For each state, the physical one that it belongs to. Those that hold a delay's ages come last."""
        return np.arange(self.size)

    @property
    def entry(self) -> Array:
        """Column l is the state of one individual who has just entered physical state l."""
        return jnp.eye(self.size)

    @property
    def physical(self) -> int:
        return int(self.owners.max()) + 1

    @property
    def signed(self) -> bool:
        """Whether F and -V can have negative entries off the diagonal."""
        return self.physical < self.size

    def physical_parts(self, values: Array) -> State:
        ends = np.cumsum([math.prod(shape) for _, shape in self.blocks])
        return unpack(values, dict(self.blocks[: int(np.sum(ends <= self.physical))]))

    def with_exponential_stays(self, matrix: Array) -> Array:
        """F or V over the physical states, as if each delay were a rate with the same mean."""
        if not self.signed:
            return matrix
        resting = (self.owners[:, None] == np.arange(self.physical)) * OFFSET
        resting[: self.physical] = np.eye(self.physical)
        return matrix[: self.physical] @ resting

    def apply_flat(self, t: Array, x: Array) -> tuple[Array, Array]:
        new, rest = self.apply(t, unpack(x, self.shapes))
        return pack(new[name] for name in self.shapes), pack(rest[name] for name in self.shapes)

    def matrices(self, t: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda x: self.apply_flat(t, x), out_axes=1)(jnp.eye(self.size))


class FromFlows(Linearised):
    equations: Equations
    disease_free: Callable[[Array], State]
    counted: tuple[str, ...] = eqx.field(static=True)

    def _delayed(self) -> dict[str, np.ndarray]:
        """By delayed infected compartment, the indices of its physical states."""
        starts = np.cumsum([0, *(math.prod(shape) for _, shape in self.blocks)])
        indices = {name: np.arange(starts[k], starts[k + 1]) for k, name in enumerate(self.shapes)}
        return {str(d.source): indices[d.source] for d in self.equations.layout.delays if d.source in indices}

    @property
    def owners(self) -> np.ndarray:
        hidden = [np.repeat(indices, ORDER - 1) for indices in self._delayed().values()]
        return np.concatenate([np.arange(self.size - sum(map(len, hidden))), *hidden])

    @property
    def entry(self) -> Array:
        memories, shapes = self.equations.memories(), self.shapes
        moments = (jnp.broadcast_to(memories[name].admit(None), shapes[ages(name)]) for name in self._delayed())
        weights = jnp.concatenate([jnp.ones(self.physical), pack(moments)])
        return weights[:, None] * (self.owners[:, None] == np.arange(self.physical))

    def state(self, t: Array) -> State:
        return self.equations.layout.empty_state() | self.disease_free(t)

    def respond(self, t: Array, x: State) -> dict[str, Array]:
        """The rate of each flow per small amount `x` of infection."""
        state, empty = self.state(t), {name: jnp.zeros_like(size) for name, size in x.items()}
        return jax.jvp(lambda x: self.equations.rates(t, state | x), (empty,), (x,))[1]

    def apply(self, t: Array, x: State) -> tuple[State, State]:
        links, rates = self.equations.layout.links, self.respond(t, x)
        like = {name: jnp.zeros(shape) for name, shape in self.blocks}
        new = gains((link for link in links if (link.parent or link.name) in self.counted), rates)
        rest = gains((link for link in links if (link.parent or link.name) not in self.counted), rates) + losses(
            links, rates
        )
        return totals(new, like), totals(((name, -term) for name, term in rest), like)

    def nonnegative(self, t: Array) -> dict[str, Array]:
        layout, base = self.equations.layout, self.equations.rates(t, self.state(t))
        result = {
            f"flow {link.name!r}": base[link.name] for link in layout.ordinary if not layout.touches_infected(link)
        }
        for name, shape in (block for block in self.blocks if block[0] not in layout.hidden):
            size = math.prod(shape)
            if shape and size <= _LARGEST_CHECKED_BY_ENTRY:
                units = jnp.eye(size).reshape(size, *shape)
                rates = jax.vmap(lambda unit, name=name: self.respond(t, {name: unit}))(units)
            else:
                rates = self.respond(t, {name: jnp.ones(shape)})
            for link in filter(layout.touches_infected, layout.ordinary):
                result[f"flow {link.name!r}, per individual in {name!r},"] = rates[link.name]
        return result


class FromMatrices(Linearised):
    both: Callable[[Array], tuple[Array, Array]]

    def apply(self, t: Array, x: State) -> tuple[State, State]:
        new, rest = self.both(t)
        return {"x": new @ x["x"]}, {"x": rest @ x["x"]}

    def matrices(self, t: Array) -> tuple[Array, Array]:
        return self.both(t)

    def nonnegative(self, t: Array) -> dict[str, Array]:
        new, rest = self.both(t)
        transfers = jnp.where(jnp.eye(self.size, dtype=bool), 0 * rest, -rest)
        return {"an entry of F": new, "a transfer (an off-diagonal entry of -V)": transfers}


class Prepared(NamedTuple):
    system: Linearised
    checks: list[Check]
    has_kinks: Array
    sharp: bool  # the rates could hide a narrow peak


def counted_flows(layout: Layout, chosen: Any) -> tuple[str, ...]:
    if not layout.infected:
        raise ValueError(f"{layout.owner} has no infected compartments: list them in `infected`.")
    if chosen is None:
        names = tuple(link.name for link in layout.links if layout.is_infection(link))
    else:
        names, links = as_names(chosen), {link.name: link for link in layout.links if not link.is_hidden}
        for name in names:
            require_known(name, links, "flow", "new_infections")
            if links[name].target not in layout.infected:
                raise ValueError(
                    f"new_infections lists {name!r}, which does not lead into an infected compartment "
                    f"({', '.join(layout.infected)})."
                )
    if not names:
        raise ValueError(
            f"No flow of {layout.owner} counts as a new infection. One must lead into an infected "
            "compartment from an uninfected one or from the outside, or be named in new_infections."
        )
    return names


def _import_checks(system: FromFlows) -> list[Check]:
    layout = system.equations.layout
    base = lambda t: system.equations.rates(t, system.state(t))
    facts = facts_in_time(base)
    suspects = [link for link in layout.ordinary if layout.touches_infected(link) and not facts[link.name].zero]
    if not suspects:
        return []
    times = probe_times(system.schedule)
    if system.schedule.period is not None:
        times = jnp.hstack([times, times[0] + system.schedule.period * jnp.arange(64) / 64])
    rates = jax.vmap(base)(times)
    return [
        Check(
            jnp.abs(rates[link.name]) > 0,
            Status.NO_DISEASE_FREE_STATE,
            f"Flow {link.name!r} of {layout.owner} is not zero when nobody is infected, so there is no "
            "disease-free state and no R0. "
            + (
                f'If its rate is per capita, multiply it by y["{link.source}"].'
                if link.source in layout.infected
                else "Set imported cases to zero for this calculation."
            ),
        )
        for link in suspects
    ]


def _prepare_model(model: Model, new_infections: Any, rtol: Array, detail: ArrayLike) -> Prepared:
    equations, checks = equations_of(model, detail=detail)
    layout, schedule = equations.layout, equations.schedule
    counted = counted_flows(layout, model.new_infections if new_infections is None else new_infections)

    def named_rates(t: Array) -> dict[str, Array]:
        named = {f"flow {name!r}": rate for name, rate in equations.rates_with_everyone(t).items()}
        if equations.disease_free is not None:
            named["disease_free(t)"] = pack(equations.disease_free(t).values())
        return named

    timing = check_time_dependence(named_rates, schedule, any_failed(checks), layout.owner)
    checks += timing.checks
    disease_free, settling = find_disease_free(equations, any_failed(checks), rtol)
    blocks = tuple(layout.shapes_of(layout.infected).items())
    system = FromFlows(schedule, layout.owner, blocks, equations, disease_free, counted)
    # Imports keep a computed state from settling, but a wrong given state looks like imports.
    imports = _import_checks(system)
    checks += imports + settling if equations.disease_free is None else settling + imports
    return Prepared(system, checks, timing.has_kinks, merged(facts_in_time(named_rates)).sharp)


def _prepare_matrices(given: LinearSystem) -> Prepared:
    def both(t: Array) -> tuple[Array, Array]:
        new, rest = (jnp.atleast_2d(as_float(function(t))) for function in (given.F, given.V))
        if new.shape != rest.shape or new.shape != (len(new), len(new)):
            raise ValueError(f"F and V must be square and of one size; got shapes {new.shape} and {rest.shape}.")
        return new, rest

    owner, schedule = "the LinearSystem", schedule_of(given)
    with explained("The LinearSystem's F or V"):
        closed = Closed(both, as_float(0))
    checks = schedule.checks(owner) + parameter_checks(given)
    named = lambda t: dict(zip("FV", closed(t), strict=True))
    timing = check_time_dependence(named, schedule, any_failed(checks), owner)
    size = len(jax.eval_shape(named, as_float(0))["F"])
    system = FromMatrices(schedule, owner, (("x", (size,)),), closed)
    return Prepared(system, checks + timing.checks, timing.has_kinks, merged(facts_in_time(named)).sharp)


def require_linearisable(model: Any, new_infections: Any, verb: str) -> tuple[str, ...] | None:
    """Check the arguments that every threshold verb shares; returns `new_infections`, hashable."""
    if not isinstance(model, LinearSystem):
        require_model(model, verb, "a jaxr0.Model or a LinearSystem")
    elif new_infections is not None:
        raise ValueError("new_infections does not apply to a LinearSystem: its F says what is counted.")
    return None if new_infections is None else as_names(new_infections)


def prepare(model: Model | LinearSystem, new_infections: Any, rtol: Array, detail: ArrayLike = 1.0) -> Prepared:
    if isinstance(model, LinearSystem):
        return _prepare_matrices(model)
    return _prepare_model(model, new_infections, rtol, detail)
