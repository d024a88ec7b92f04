from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxr0 import Flow, Model, parameter


class VaccinatedSEIRS(Model):
    """SEIRS with seasonal transmission and periodic vaccination, in years and population fractions.

    Its disease-free state is itself periodic. Bacaër 2007 (§5) discusses the model without
    numbers, so the defaults are illustrative.
    """

    transmission_rate: float = parameter(300, domain="nonnegative")
    epsilon: float = parameter(0.3, domain="fraction")
    phase: float = parameter(0, domain="angle")
    vaccination_rate: float = parameter(2, domain="nonnegative")
    vaccination_epsilon: float = parameter(1, domain="fraction")
    vaccination_phase: float = parameter(0, domain="angle")
    vaccine_waning_rate: float = parameter(0.5, domain="nonnegative")
    waning_rate: float = parameter(0.1, domain="nonnegative")
    onset_rate: float = parameter(45, domain="positive")
    recovery_rate: float = parameter(50, domain="positive")
    turnover_rate: float = parameter(1 / 70, domain="nonnegative")
    initial_infectious: float = parameter(1e-6, domain="fraction")

    compartments = ("S", "V", "E", "I", "R")
    infected = ("E", "I")
    period = 1.0
    time_unit = "year"
    observe = "onset"

    def flows(self, t: Array, y: Mapping[str, Array]) -> dict[str, Flow]:
        angle = 2 * jnp.pi * t / self.period
        transmission = self.transmission_rate * (1 + self.epsilon * jnp.cos(angle - self.phase))
        vaccination = self.vaccination_rate * (1 + self.vaccination_epsilon * jnp.cos(angle - self.vaccination_phase))
        return {
            "infection": Flow("S", "E", transmission * y["S"] * y["I"]),
            "onset": Flow("E", "I", self.onset_rate * y["E"]),
            "recovery": Flow("I", "R", self.recovery_rate * y["I"]),
            "waning": Flow("R", "S", self.waning_rate * y["R"]),
            "vaccination": Flow("S", "V", vaccination * y["S"]),
            "vaccine_waning": Flow("V", "S", self.vaccine_waning_rate * y["V"]),
            "birth": Flow(None, "S", self.turnover_rate),
            **{f"death_{name}": Flow(name, None, self.turnover_rate * y[name]) for name in self.compartments},
        }

    def initial_state(self) -> dict[str, ArrayLike]:
        return {"S": 1 - self.initial_infectious, "I": self.initial_infectious}
