from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxr0 import Flow, Model, parameter


class RossMalaria(Model):
    """Ross's malaria model with seasonal vectors (Bacaër 2007, §4.1), in years.

    The vectors number p0 (1 + ε cos(2πt - phase)), of which `i` are infected. R0 counts the
    full cycle. The rates are Anderson and May's, which fix only the products biting rate ×
    infection probability = 20 a year and p0 / population = 25; the factors are illustrative.
    """

    p0: float = parameter(25_000, domain="nonnegative")
    epsilon: float = parameter(0.6, domain="fraction")
    phase: float = parameter(0, domain="angle")
    biting_rate: float = parameter(100, domain="nonnegative")
    host_infection_probability: float = parameter(0.2, domain="fraction")
    vector_infection_probability: float = parameter(0.2, domain="fraction")
    vector_death_rate: float = parameter(50, domain="positive")
    recovery_rate: float = parameter(4, domain="positive")
    population: float = parameter(1000, domain="positive")
    initial_infectious: float = parameter(1, domain="nonnegative")

    compartments = ("i", "S", "I")
    infected = ("i", "I")
    new_infections = ("vector_infection",)
    period = 1.0
    time_unit = "year"
    observe = "infection"

    def flows(self, t: Array, y: Mapping[str, Array]) -> dict[str, Flow]:
        vectors = self.p0 * (1 + self.epsilon * jnp.cos(2 * jnp.pi * t / self.period - self.phase))
        bites = self.biting_rate / self.population
        to_vectors = bites * self.vector_infection_probability * (vectors - y["i"]) * y["I"]
        return {
            "vector_infection": Flow(None, "i", to_vectors),
            "vector_death": Flow("i", None, self.vector_death_rate * y["i"]),
            "infection": Flow("S", "I", bites * self.host_infection_probability * y["i"] * y["S"]),
            "recovery": Flow("I", "S", self.recovery_rate * y["I"]),
        }

    def initial_state(self) -> dict[str, ArrayLike]:
        return {"S": self.population - self.initial_infectious, "I": self.initial_infectious}
