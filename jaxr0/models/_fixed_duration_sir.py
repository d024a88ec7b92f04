import math
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxr0 import Delay, Fixed, Flow, Model, parameter


class FixedDurationSIR(Model):
    """SIR with a seasonal transmission rate, in which everyone is infectious for exactly `duration`.

    From Bacaër 2007 (§5), where the period is the unit of time. Seasons can raise R0 or lower
    it; when the duration equals the period, R0 is `transmission_rate` × `duration` for every ε.
    """

    transmission_rate: float = parameter(1, domain="nonnegative")
    duration: float = parameter(1, domain="positive")
    epsilon: float = parameter(0.5, domain="fraction")
    phase: float = parameter(0, domain="angle")
    population: float = parameter(1e6, domain="positive")
    initial_infectious: float = parameter(1, domain="nonnegative")
    period: float = parameter(1, domain="positive")
    time_unit: str = "year"

    compartments = ("S", "I", "R")
    infected = ("I",)
    observe = "infection"

    def flows(self, t: Array, y: Mapping[str, Array]) -> dict[str, Flow | Delay]:
        season = 1 + self.epsilon * jnp.cos(2 * math.pi / self.period * t - self.phase)
        return {
            "infection": Flow("S", "I", self.transmission_rate / self.population * season * y["S"] * y["I"]),
            "recovery": Delay("I", "R", Fixed(self.duration)),
        }

    def initial_state(self) -> dict[str, ArrayLike]:
        return {"S": self.population - self.initial_infectious, "I": self.initial_infectious}
