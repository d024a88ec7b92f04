from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxr0 import Flow, Model, parameter


class TwoPhaseSEIR(Model):
    """COVID-19 in France, before and after a lockdown (Bacaër 2020), in days from the first case.

    From `switch_time` on, the transmission rate is divided by `q`; R0 is that before. The
    default rate follows from a growth rate of 0.225 a day. A share of those who leave `I`
    is confirmed, and takes the flow "confirmation".
    """

    transmission_rate: float = parameter((0.225 + 1) * (1 + 0.225 / 0.25), domain="nonnegative")
    q: float = parameter(1.7, domain="positive")
    switch_time: float = 43.2
    onset_rate: float = parameter(0.25, domain="positive")
    removal_rate: float = parameter(1, domain="positive")
    confirmed_fraction: float = parameter(0.5, domain="fraction")
    population: float = parameter(65e6, domain="positive")
    initial_exposed: float = parameter(1, domain="nonnegative")
    initial_infectious: float = parameter(0, domain="nonnegative")
    initial_removed: float = parameter(0, domain="nonnegative")
    t0: float = 0

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")
    observe = "confirmation"

    def flows(self, t: Array, y: Mapping[str, Array]) -> dict[str, Flow]:
        transmission = self.transmission_rate / jnp.where(t < self.switch_time, 1, self.q)
        removal = self.removal_rate * y["I"]
        return {
            "infection": Flow("S", "E", transmission * y["S"] * y["I"] / self.population),
            "onset": Flow("E", "I", self.onset_rate * y["E"]),
            "confirmation": Flow("I", "R", self.confirmed_fraction * removal),
            "unconfirmed_removal": Flow("I", "R", (1 - self.confirmed_fraction) * removal),
        }

    def initial_state(self) -> dict[str, ArrayLike]:
        others = {"E": self.initial_exposed, "I": self.initial_infectious, "R": self.initial_removed}
        return {"S": self.population - sum(others.values()), **others}

    def disease_free(self, t: Array) -> dict[str, ArrayLike]:
        # Stated, because those removed at the start are earlier cases of the same epidemic.
        return {"S": self.population}

    def breakpoints(self) -> tuple[float]:
        return (self.switch_time,)
