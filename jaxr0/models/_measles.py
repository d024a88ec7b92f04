import math
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxr0 import Flow, Model, parameter


class Measles(Model):
    """Measles in France (Bacaër and Ait Dads 2014, §3.1), in months from January 2008.

    The model is linear: susceptibles are not depleted. The transmission rate is
    `transmission_rate` (1 + ε cos(2πt / 12 - phase)), and cases are the flow "recovery". Stays
    of 8 and 5 days are converted with 30-day months, which the published R0 of 1.06 needs.
    """

    transmission_rate: float = parameter(6.42, domain="nonnegative")
    epsilon: float = parameter(0.33, domain="fraction")
    phase: float = parameter(-0.07 * 2 * math.pi, domain="angle")
    onset_rate: float = parameter(30 / 8, domain="positive")
    recovery_rate: float = parameter(30 / 5, domain="positive")
    death_rate: float = parameter(1 / 840, domain="nonnegative")
    initial_exposed: float = parameter(3, domain="nonnegative")
    initial_infectious_per_exposed: float = parameter(2 / 3, domain="nonnegative")

    compartments = ("E", "I")
    infected = ("E", "I")
    period = 12.0
    t0 = 0.0
    time_unit = "month"
    observe = "recovery"
    free = ("transmission_rate", "epsilon", "phase", "initial_exposed")

    def flows(self, t: Array, y: Mapping[str, Array]) -> dict[str, Flow]:
        season = 1 + self.epsilon * jnp.cos(2 * jnp.pi * t / self.period - self.phase)
        return {
            "infection": Flow(None, "E", self.transmission_rate * season * y["I"]),
            "onset": Flow("E", "I", self.onset_rate * y["E"]),
            "recovery": Flow("I", None, self.recovery_rate * y["I"]),
            "death_E": Flow("E", None, self.death_rate * y["E"]),
            "death_I": Flow("I", None, self.death_rate * y["I"]),
        }

    def initial_state(self) -> dict[str, ArrayLike]:
        return {"E": self.initial_exposed, "I": self.initial_infectious_per_exposed * self.initial_exposed}
