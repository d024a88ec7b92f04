import math
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxr0 import Flow, Model, parameter


class BirthDeath(Model):
    """The linear birth and death process with periodic rates (Bacaër 2007, §5.3), in days.

    Each rate is its mean × (1 + ε cos(2πt / period - phase)), and R0 is the ratio of the two
    means whatever the seasons. The values are illustrative.
    """

    birth_rate: float = parameter(0.5, domain="nonnegative")
    death_rate: float = parameter(0.2, domain="positive")
    epsilon: float = parameter(0.9, domain="fraction")
    phase: float = parameter(0, domain="angle")
    death_epsilon: float = parameter(0.9, domain="fraction")
    death_phase: float = parameter(math.pi / 2, domain="angle")
    initial_infectious: float = parameter(1, domain="nonnegative")
    period: float = parameter(365, domain="positive")

    compartments = ("I",)
    infected = ("I",)
    observe = "birth"

    def flows(self, t: Array, y: Mapping[str, Array]) -> dict[str, Flow]:
        angle = 2 * jnp.pi / self.period * t
        birth = self.birth_rate * (1 + self.epsilon * jnp.cos(angle - self.phase))
        death = self.death_rate * (1 + self.death_epsilon * jnp.cos(angle - self.death_phase))
        return {"birth": Flow(None, "I", birth * y["I"]), "death": Flow("I", None, death * y["I"])}

    def initial_state(self) -> dict[str, ArrayLike]:
        return {"I": self.initial_infectious}
