import math
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxr0 import Flow, Model, parameter

_POPULATION = 785_000
_BITING_RATE = 1 / 4
_MOST_VECTORS = 1.2 / 7 * _POPULATION / _BITING_RATE  # 1.2 bites a person a week
_FEWEST_VECTORS = 0.06 * _MOST_VECTORS


class Chikungunya(Model):
    """Chikungunya on Réunion (Bacaër 2007, §4.2), in days from the start of 2005.

    The vectors number p0 (1 + ε cos(2πt / period - phase)); `e` and `i` are the exposed and
    the infectious ones. R0 counts the full cycle from vector to vector. The period is 364
    days, since the paper's tables reproduce only then.

    Above ε = 0.889 the vectors' number falls faster than they die. R0 is still defined, but a
    large epidemic can then leave no uninfected vectors, and `simulate` reports a negative rate.
    """

    p0: float = parameter((_MOST_VECTORS + _FEWEST_VECTORS) / 2, domain="nonnegative")
    epsilon: float = parameter((_MOST_VECTORS - _FEWEST_VECTORS) / (_MOST_VECTORS + _FEWEST_VECTORS), domain="fraction")
    phase: float = parameter(2 * math.pi / 12, domain="angle")
    biting_rate: float = parameter(_BITING_RATE, domain="nonnegative")
    vector_onset_rate: float = parameter(1 / 7, domain="positive")
    vector_death_rate: float = parameter(1 / 30, domain="positive")
    onset_rate: float = parameter(1 / 4, domain="positive")
    recovery_rate: float = parameter(1 / 7, domain="positive")
    population: float = parameter(_POPULATION, domain="positive")
    initial_exposed: float = parameter(1, domain="nonnegative")
    t0: float = 28

    compartments = ("e", "i", "S", "E", "I", "R")
    infected = ("e", "i", "E", "I")
    new_infections = ("vector_infection",)
    period = 364.0
    observe = "onset"

    def flows(self, t: Array, y: Mapping[str, Array]) -> dict[str, Flow]:
        vectors = self.p0 * (1 + self.epsilon * jnp.cos(2 * jnp.pi * t / self.period - self.phase))
        bites = self.biting_rate / self.population
        return {
            "vector_infection": Flow(None, "e", bites * (vectors - y["e"] - y["i"]) * y["I"]),
            "vector_onset": Flow("e", "i", self.vector_onset_rate * y["e"]),
            "exposed_vector_death": Flow("e", None, self.vector_death_rate * y["e"]),
            "infectious_vector_death": Flow("i", None, self.vector_death_rate * y["i"]),
            "infection": Flow("S", "E", bites * y["i"] * y["S"]),
            "onset": Flow("E", "I", self.onset_rate * y["E"]),
            "recovery": Flow("I", "R", self.recovery_rate * y["I"]),
        }

    def initial_state(self) -> dict[str, ArrayLike]:
        return {"S": self.population - self.initial_exposed, "E": self.initial_exposed}
