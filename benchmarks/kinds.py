"""One small SEIRS disease as each kind of model, with its answers by SciPy or in closed form."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxr0
from jaxr0 import Delay, Flow, Gamma, Migration

BETA, EPSILON, LATENT, INFECTIOUS, WANING, PERIOD, SIZE, SEEDS = 0.4, 0.8, 3.0, 5.0, 0.05, 20.0, 1e6, 10


def wave(t: Array) -> Array:
    return jnp.cos(2 * jnp.pi * t / PERIOD)


class Constant(jaxr0.Model):
    beta: float = jaxr0.parameter(BETA, domain="positive")
    epsilon: float = EPSILON
    infectious: float = INFECTIOUS
    waning: float = WANING

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")
    tenths = 10  # of the population, in each group

    def season(self, t: Array) -> ArrayLike:
        return 0

    def prevalence(self, y: dict) -> Array:
        return jnp.sum(y["I"]) / SIZE

    def flows(self, t: Array, y: dict) -> dict:
        contact = self.beta * (1 + self.epsilon * self.season(t))
        return {
            "infection": Flow("S", "E", contact * y["S"] * self.prevalence(y)),
            "onset": Flow("E", "I", y["E"] / LATENT),
            "recovery": Flow("I", "R", y["I"] / self.infectious),
            "waning": Flow("R", "S", self.waning * y["R"]),
        }

    def initial_state(self) -> dict:
        return {"S": (SIZE - SEEDS) * np.array(self.tenths) / 10, "I": SEEDS * np.array(self.tenths) / 10}

    def disease_free(self, t: ArrayLike) -> dict:
        return {"S": SIZE * np.array(self.tenths) / 10}


class Seasonal(Constant):
    period = PERIOD

    def season(self, t: Array) -> ArrayLike:
        return wave(t)


class Groups(Seasonal):
    tenths = (3, 7)


class Towns(Groups):
    def prevalence(self, y: dict) -> Array:
        return y["I"] / self.disease_free(0)["S"]

    def flows(self, t: Array, y: dict) -> dict:
        # As many go each way, so that the totals are those of one town.
        return super().flows(t, y) | {"travel": Migration("I", jnp.array([[0, 0.03], [0.07, 0]]))}


class Delayed(Seasonal):
    def flows(self, t: Array, y: dict) -> dict:
        return super().flows(t, y) | {"onset": Delay("E", "I", Gamma(LATENT, LATENT / 2**0.5))}


class Terms(Seasonal):
    def season(self, t: Array) -> ArrayLike:
        return jnp.where(t % PERIOD < PERIOD / 2, 1, -1)

    def breakpoints(self) -> tuple:
        return 0, PERIOD / 2


class Infections(eqx.Module):
    beta: float

    def __call__(self, t: Array) -> Array:
        return jnp.array([[0, self.beta * (1 + EPSILON * wave(t))], [0, 0]])


class Moves(eqx.Module):
    infectious: float

    def __call__(self, t: Array) -> Array:
        return jnp.array([[1 / LATENT, 0], [-1 / LATENT, 1 / self.infectious]])


class Kernel(eqx.Module):
    beta: float
    infectious: float

    def __call__(self, t: Array, age: Array) -> Array:
        ill = (jnp.exp(-age / self.infectious) - jnp.exp(-age / LATENT)) / (1 - LATENT / self.infectious)
        return self.beta * (1 + EPSILON * wave(t)) * ill


def _solve(rate: Callable, start: Any, times: Any) -> np.ndarray:
    return solve_ivp(rate, (times[0], times[-1]), start, "LSODA", t_eval=times, rtol=1e-10, atol=1e-12).y


@dataclass(frozen=True)
class Answers:
    """For the totals over all groups. A gamma stay of shape 2 is two stages."""

    season: Callable[[float], float] = lambda t: np.cos(2 * np.pi * t / PERIOD)
    stages: int = 1

    def matrices(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        leaving = np.array([self.stages / LATENT] * self.stages + [1 / INFECTIOUS])
        new = np.zeros((len(leaving), len(leaving)))
        new[0, -1] = BETA * (1 + EPSILON * self.season(t))
        return new, np.diag(leaving) - np.diag(leaving[:-1], -1)

    def multiplier(self, divisor: float = 1) -> float:
        def rate(t: float, x: np.ndarray) -> np.ndarray:
            new, rest = self.matrices(t)
            return ((new / divisor - rest) @ x.reshape(new.shape)).ravel()

        start = np.eye(self.stages + 1)
        return max(abs(np.linalg.eigvals(_solve(rate, start.ravel(), [0, PERIOD])[:, -1].reshape(start.shape))))

    @functools.cached_property
    def r0(self) -> float:
        return brentq(lambda divisor: np.log(self.multiplier(divisor)), 1, 3, xtol=1e-10)

    def growth_rate(self) -> float:
        return np.log(self.multiplier()) / PERIOD

    def risk(self) -> float:
        """Of an outbreak from one infectious case at t = 0."""

        def rate(t: float, chance: np.ndarray) -> np.ndarray:
            new, rest = self.matrices(t)
            return rest.T @ chance - (1 - chance) * (new.T @ chance)

        return _solve(rate, np.ones(self.stages + 1), [20 * PERIOD, 0])[-1, -1]

    def infections(self, times: Any, waning: float = WANING) -> np.ndarray:
        def rate(t: float, y: np.ndarray) -> list:
            (new, rest), (susceptible, _), infected = self.matrices(t), y[:2], y[2:]
            arriving = new @ infected * susceptible / SIZE
            returning = waning * (SIZE - susceptible - infected.sum())
            return [returning - arriving[0], arriving[0], *(arriving - rest @ infected)]

        return np.diff(_solve(rate, [SIZE - SEEDS, 0, *[0] * self.stages, SEEDS], times)[1])


class TwoSeasons:
    """The answers for a `MatrixModel` of one type."""

    births, survival = np.array([0.9, 1.1]), np.array([0.5, 0.5])

    def multiplier(self, divisor: float = 1) -> float:
        return np.prod(self.births / divisor + self.survival)

    r0 = property(Answers.r0.func)

    def growth_rate(self) -> float:
        return np.log(self.multiplier()) / 2

    def risk(self) -> float:
        lost = 0.0
        for season in [1, 0] * 200:
            lost = np.exp(self.births[season] * (lost - 1)) * (1 + self.survival[season] * (lost - 1))
        return 1 - lost


@dataclass(frozen=True)
class Kind:
    model: Any
    answers: Any
    one_case: Any
    # R0 is in proportion to the first, and varies about as much with the second.
    varied: tuple[str, ...] = ("beta", "infectious")


_SMOOTH = Answers()
KINDS = {
    "no seasons": Kind(Constant(), Answers(lambda t: 0), {"I": 1}),
    "arrays": Kind(Groups(), _SMOOTH, {"I": [1, 0]}),
    "Migration": Kind(Towns(), _SMOOTH, {"I": [1, 0]}),
    "jumps": Kind(Terms(), Answers(lambda t: 1 if t % PERIOD < PERIOD / 2 else -1), {"I": 1}),
    "Delay": Kind(Delayed(), Answers(stages=2), {"I": 1}),
    "LinearSystem": Kind(
        jaxr0.LinearSystem(Infections(BETA), Moves(INFECTIOUS), PERIOD), _SMOOTH, [0, 1], ("F.beta", "V.infectious")
    ),
    "Renewal": Kind(
        jaxr0.Renewal(Kernel(BETA, INFECTIOUS), PERIOD, 150), _SMOOTH, [1], ("kernel.beta", "kernel.infectious")
    ),
    "MatrixModel": Kind(jaxr0.MatrixModel(TwoSeasons.births, TwoSeasons.survival), TwoSeasons(), [1], ("births",)),
}
