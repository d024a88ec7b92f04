import math
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxr0 import Flow, Model, parameter


class SeasonalSEIR(Model):
    """SEIR with a seasonal transmission rate, and births that balance deaths.

    The rate is `transmission_rate` (1 + ε cos(2πt / period - phase)). The defaults are Ma and
    Ma's example in Bacaër 2007 (§5), where the time-averaged R0 is above 1 and the true one
    below. They have no unit and a period of 2π: for real dates, set `period` and the rates.

    Attributes:
        turnover_rate: births, and deaths, per person.
        initial_exposed: None puts the exposed in balance with `initial_infectious`.
        initial_susceptible_ratio: the susceptibles at the start, as a multiple of the threshold
            population × recovery_rate / transmission_rate. Near 1 for an endemic disease. The
            rest are immune. None makes everyone susceptible.
    """

    transmission_rate: float = parameter(1.0, domain="nonnegative")
    epsilon: float = parameter(0.8, domain="fraction")
    phase: float = parameter(0, domain="angle")
    onset_rate: float = parameter(0.3, domain="positive")
    recovery_rate: float = parameter(0.99, domain="positive")
    turnover_rate: float = parameter(0, domain="nonnegative")
    population: float = parameter(1e6, domain="positive")
    initial_infectious: float = parameter(1, domain="nonnegative")
    initial_exposed: float | None = parameter(None, domain="nonnegative")
    initial_susceptible_ratio: float | None = parameter(None, domain="nonnegative")
    period: float = parameter(2 * math.pi, domain="positive")
    time_unit: str = "day"

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")
    observe = "recovery"

    def flows(self, t: Array, y: Mapping[str, Array]) -> dict[str, Flow]:
        season = 1 + self.epsilon * jnp.cos(2 * jnp.pi / self.period * t - self.phase)
        return {
            "infection": Flow("S", "E", self.transmission_rate / self.population * season * y["S"] * y["I"]),
            "onset": Flow("E", "I", self.onset_rate * y["E"]),
            "recovery": Flow("I", "R", self.recovery_rate * y["I"]),
            "birth": Flow(None, "S", self.turnover_rate * self.population),
            **{f"death_{name}": Flow(name, None, self.turnover_rate * y[name]) for name in self.compartments},
        }

    def initial_state(self) -> dict[str, ArrayLike]:
        infectious, exposed = self.initial_infectious, self.initial_exposed
        if exposed is None:
            exposed = infectious * self.recovery_rate / self.onset_rate
        uninfected = self.population - exposed - infectious
        if self.initial_susceptible_ratio is None:
            return {"S": uninfected, "E": exposed, "I": infectious}
        susceptible = self.initial_susceptible_ratio * self.population * self.recovery_rate / self.transmission_rate
        return {"S": susceptible, "E": exposed, "I": infectious, "R": uninfected - susceptible}

    def disease_free(self, t: Array) -> dict[str, ArrayLike]:
        # Stated, so that R0 ignores initial immunity even without births.
        return {"S": self.population}
