from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import legendre

from jaxr0 import Flow, Migration, Model, endemic_state, parameter

# Gauss's rule on a class of width 1, and the weights that integrate from its start to each node.
_ROOTS, _DOUBLE_WEIGHTS = legendre.leggauss(4)
_NODES, _WEIGHTS = (_ROOTS + 1) / 2, _DOUBLE_WEIGHTS / 2
_UP_TO_NODES = (
    np.vander(_NODES, 5, increasing=True)[:, 1:] / np.arange(1, 5) @ np.linalg.inv(np.vander(_NODES, 4, True))
)


class _Gompertz(eqx.Module):
    at_birth: float = parameter(0.0005, domain="nonnegative")
    growth: float = 0.07

    def __call__(self, age: Array) -> Array:
        return self.at_birth * jnp.exp(self.growth * age)


class _Line(eqx.Module):
    at_birth: float = parameter(12.0, domain="nonnegative")
    slope: float = 0.2

    def __call__(self, age: Array) -> Array:
        return self.at_birth + self.slope * age


class _LifeTable(NamedTuple):
    hosts: Array  # in each class
    ageing: Array  # the per-capita rates that keep them there
    death: Array
    spread: Array  # classes x nodes: where in its class a host is


def _mean_exponential(x: Array) -> Array:
    """The mean of exp from 0 to x."""
    small = jnp.abs(x) < 1e-5
    return jnp.where(small, 1 + x / 2 + x**2 / 6, jnp.expm1(x) / jnp.where(small, 1, x))


def _edge_ratios(sizes: Array, at_birth: ArrayLike) -> Array:
    """The density at the upper edge of each class over the mean in it, from a parabola through three classes."""
    before = 3 * at_birth - 2.5 * sizes[0] + 0.5 * sizes[1]
    after = 3 * sizes[-1] - 3 * sizes[-2] + sizes[-3]
    padded = jnp.hstack([before, sizes, after])
    edge = (2 * padded[2:] + 5 * sizes - padded[:-2]) / 6
    # The limits act only at a sharp front, where they keep every class from going negative.
    return jnp.clip(edge / (jnp.abs(sizes) + 1e-12 * jnp.sum(jnp.abs(sizes)) + 1e-18), 0.1, 3)


class AgeStructured(Model):
    """A vector-borne disease with lifelong immunity, in hosts of every age (Shimoda 2007), in years.

    `S`, `I` and `R` hold the hosts in `age_classes` equal classes, whose midpoints are `ages`.
    The vectors number p0, of which `i` are infected; if `epsilon` is given, they number
    p0 (1 + ε cos(2πt - phase)). R0 counts the full cycle. The paper gives no numbers, so the
    defaults are illustrative.

    `mortality` and `recovery` are rates by age: each a function of an array of ages, an array
    with a value for each class, or one number. The defaults are 0.0005 exp(0.07 age) and
    12 + 0.2 age, with the parameters "mortality.at_birth", "mortality.growth", "recovery.at_birth"
    and "recovery.slope". With other values, double `age_classes` to see the error of the classes.
    """

    p0: float = parameter(120_000, domain="nonnegative")
    epsilon: float | None = parameter(None, domain="fraction")
    phase: float = parameter(0, domain="angle")
    biting_rate: float = parameter(60, domain="nonnegative")
    host_infection_probability: float = parameter(0.5, domain="fraction")
    vector_infection_probability: float = parameter(0.5, domain="fraction")
    vector_death_rate: float = parameter(26, domain="positive")
    births: float = parameter(1000, domain="positive")
    maximum_age: float = parameter(80, domain="positive")
    mortality: Callable[[Array], ArrayLike] | ArrayLike = parameter(_Gompertz(), domain="nonnegative")
    recovery: Callable[[Array], ArrayLike] | ArrayLike = parameter(_Line(), domain="nonnegative")
    initial_infectious: float = parameter(1, domain="nonnegative")
    age_classes: int = eqx.field(default=40, static=True)

    compartments = ("S", "I", "R", "i")
    infected = ("I", "i")
    new_infections = ("vector_infection",)
    time_unit = "year"
    observe = "infection"

    @property
    def period(self) -> float | None:
        return None if self.epsilon is None else 1.0

    @property
    def ages(self) -> Array:
        """The midpoint of each class."""
        return self._width * (jnp.arange(self.age_classes) + 0.5)

    @property
    def _width(self) -> Any:
        if not isinstance(self.age_classes, int | np.integer) or self.age_classes < 3:
            raise ValueError(f"age_classes must be a whole number, at least 3; got {self.age_classes!r}.")
        return self.maximum_age / self.age_classes

    def _by_age(self, name: str, shares: np.ndarray) -> Array:
        """A rate, with a row for each class and a column for each share of the way through it."""
        rate, ages = getattr(self, name), self.ages[:, None] + self._width * (shares - 0.5)
        if callable(rate):
            return jnp.broadcast_to(jnp.asarray(rate(ages.ravel()), float), ages.size).reshape(ages.shape)
        if jnp.shape(rate) not in ((), (self.age_classes,)):
            raise ValueError(
                f"{name} must be a function of age, one number, or a value for each of the "
                f"{self.age_classes} age_classes; got shape {jnp.shape(rate)}."
            )
        return jnp.broadcast_to(jnp.reshape(rate, (-1, 1)), ages.shape)

    def _life_table(self) -> _LifeTable:
        hazards = self._width * self._by_age("mortality", _NODES)
        across, alive = hazards @ _WEIGHTS, _WEIGHTS * jnp.exp(-hazards @ _UP_TO_NODES.T)
        # Gauss's rule only corrects the exact answer for an even hazard, so that a steep fall is no problem.
        unevenness = alive.sum(axis=1) / (jnp.exp(-across[:, None] * _NODES) @ _WEIGHTS)
        stay = self._width * _mean_exponential(-across) * unevenness
        entering = self.births * jnp.exp(across - jnp.cumsum(across))
        spread = alive / alive.sum(axis=1, keepdims=True)
        return _LifeTable(entering * stay, jnp.exp(-across) / stay, -jnp.expm1(-across) / stay, spread)

    def force_of_infection(self, state: Mapping[str, Array]) -> Array:
        """The rate at which a susceptible host is infected, for the `state` of a simulation or an endemic state."""
        hosts = jnp.sum(state["S"] + state["I"] + state["R"], axis=-1)
        return self.biting_rate * self.host_infection_probability * state["i"] / hosts

    def flows(self, t: Array, y: Mapping[str, Array]) -> dict[str, Flow | Migration]:
        table, first = self._life_table(), jnp.arange(self.age_classes) == 0
        # Ageing everyone in a class at one rate would be of first order, and need thousands of classes. So
        # each kind of host leaves by its density at the class's upper edge, while the total leaves as it must.
        ratios = {"S": _edge_ratios(y["S"], self.births * self._width), "R": _edge_ratios(y["R"], 0)}
        weights = {name: jnp.abs(y[name]) + 1e-18 for name in ratios}
        mean = sum(ratios[name] * weights[name] for name in ratios) / sum(weights.values())
        ageing = {"S": table.ageing * ratios["S"] / mean, "I": table.ageing, "R": table.ageing * ratios["R"] / mean}

        # Cases arise where in a class the susceptibles are, and linger where recovery is slow.
        tilt = jnp.tanh(2 * (ratios["S"] / mean - 1))[:, None] * (_NODES - 0.5)
        recovery, cases = self._by_age("recovery", _NODES), table.spread * (1 + tilt)
        cases = cases / (jnp.abs(recovery) + 1 / self.maximum_age)
        recovery = jnp.sum(cases * recovery, axis=1) / jnp.sum(cases, axis=1)

        season = 1 if self.epsilon is None else 1 + self.epsilon * jnp.cos(2 * jnp.pi * t - self.phase)
        prevalence = jnp.sum(y["I"]) / jnp.sum(y["S"] + y["I"] + y["R"])
        to_vectors = self.biting_rate * self.vector_infection_probability * prevalence * (self.p0 * season - y["i"])
        flows: dict[str, Flow | Migration] = {
            "vector_infection": Flow(None, "i", to_vectors),
            "vector_death": Flow("i", None, self.vector_death_rate * y["i"]),
            "infection": Flow("S", "I", self.force_of_infection(y) * y["S"]),
            "recovery": Flow("I", "R", recovery * y["I"]),
            "birth": Flow(None, "S", self.births * first),
        }
        for name, rate in ageing.items():
            flows[f"ageing_{name}"] = Migration(name, jnp.eye(self.age_classes, k=-1) * rate)
            flows[f"death_{name}"] = Flow(name, None, (table.death + first[::-1] * rate) * y[name])
        return flows

    def initial_state(self) -> dict[str, ArrayLike]:
        hosts = self._life_table().hosts
        cases = self.initial_infectious * hosts / jnp.sum(hosts)
        return {"S": hosts - cases, "I": cases, "R": jnp.zeros_like(hosts), "i": 0}

    def disease_free(self, t: Array) -> dict[str, ArrayLike]:
        return {"S": self._life_table().hosts}

    def stability_index(self) -> Array:
        """The paper's index: below 1, the endemic state is proven stable. Above 1 it decides nothing.

        It is ∫ exp(θ (A - a)) α(a) Γ(A)/Γ(a) da over all ages up to A, with θ the endemic force of
        infection, α the recovery rate and Γ(a) = exp(-∫α). `endemic_state(model).stable` always decides.
        """
        force, slices = self.force_of_infection(endemic_state(self).state), 64
        step = self._width / slices
        # From the oldest age down, exactly for a rate that is constant in each slice.
        recoveries = step * self._by_age("recovery", (np.arange(slices) + 0.5) / slices).ravel()[::-1]
        exponents = step * force - recoveries
        return jnp.sum(recoveries * _mean_exponential(exponents) * jnp.exp(jnp.cumsum(exponents) - exponents))
