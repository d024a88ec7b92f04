from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxr0 import Flow, Model, parameter


class Cholera(Model):
    """Cholera carried by water, after Codeço (2001) as discussed in Bacaër 2007 (§5), in days.

    `B` is the concentration of bacteria. Contact, shedding and decay may each be seasonal, as
    rate × (1 + ε cos(2πt / period - phase)); by default only decay is, and the values are
    illustrative. R0 counts the full cycle from person to person.
    """

    contact_rate: float = parameter(0.5, domain="nonnegative")
    shedding_rate: float = parameter(10, domain="nonnegative")
    decay_rate: float = parameter(0.33, domain="positive")
    contact_epsilon: float = parameter(0, domain="fraction")
    shedding_epsilon: float = parameter(0, domain="fraction")
    decay_epsilon: float = parameter(0.9, domain="fraction")
    phase: float = parameter(0, domain="angle")
    half_saturation: float = parameter(1e6, domain="positive")
    recovery_rate: float = parameter(0.2, domain="positive")
    turnover_rate: float = parameter(1e-4, domain="nonnegative")
    population: float = parameter(10_000, domain="positive")
    initial_infectious: float = parameter(1, domain="nonnegative")

    compartments = ("S", "I", "B")
    infected = ("I", "B")
    new_infections = ("infection",)
    period = 365.0
    observe = "infection"

    def flows(self, t: Array, y: Mapping[str, Array]) -> dict[str, Flow]:
        wave = jnp.cos(2 * jnp.pi * t / self.period - self.phase)
        contact = self.contact_rate * (1 + self.contact_epsilon * wave)
        return {
            "infection": Flow("S", "I", contact * y["S"] * y["B"] / (self.half_saturation + y["B"])),
            "recovery": Flow("I", None, self.recovery_rate * y["I"]),
            "shedding": Flow(None, "B", self.shedding_rate * (1 + self.shedding_epsilon * wave) * y["I"]),
            "decay": Flow("B", None, self.decay_rate * (1 + self.decay_epsilon * wave) * y["B"]),
            "birth": Flow(None, "S", self.turnover_rate * self.population),
            "death": Flow("S", None, self.turnover_rate * y["S"]),
        }

    def initial_state(self) -> dict[str, ArrayLike]:
        return {"S": self.population - self.initial_infectious, "I": self.initial_infectious}
