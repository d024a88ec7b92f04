from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxr0 import Delay, Flow, Gamma, Model, Steps, parameter


class Leishmaniasis(Model):
    """Cutaneous leishmaniasis in Imintanoute (Bacaër and Guernaoui 2006), in months from January 2000.

    Sandflies `s` and `i` emerge at the stepwise rate that carries their number through the trap
    counts, scaled to a maximum of 1. People are infectious for a gamma-distributed time, and
    are reported as it ends. R0 counts both infections, so its square is the full cycle.

    The default trap counts are an illustrative season, not the paper's, which it only draws.
    The published R0 of 1.94 therefore cannot be reproduced from them.

    Attributes:
        trap_times: increasing months within one year.
        trap_counts: the sandflies caught at each, on any scale.
    """

    delay_mean: float = parameter(6, domain="positive")
    delay_sd: float = parameter(1.5, domain="positive")
    vector_infection_rate: float = parameter(1.1, domain="nonnegative")
    host_infection_rate: float = parameter(16_230, domain="nonnegative")
    waning_rate: float = parameter(1 / 14.4, domain="nonnegative")
    vector_death_rate: float = parameter(3, domain="positive")
    vector_scale: float = parameter(1, domain="nonnegative")
    population: float = parameter(800, domain="positive")
    initial_infectious: float = parameter(1, domain="nonnegative")
    trap_times: Array = parameter(tuple(range(12)), domain="real")
    trap_counts: Array = parameter((0, 0, 0, 0, 0, 0, 0.2, 1, 0.45, 0.25, 0.1, 0), domain="nonnegative")

    compartments = ("s", "i", "S", "I", "R")
    infected = ("i", "I")
    period = 12.0
    t0 = 0.0
    time_unit = "month"
    observe = "report"

    def _decay(self) -> Array:
        """The share of sandflies that survive from each trap count to the next."""
        return jnp.exp(-self.vector_death_rate * jnp.diff(self.trap_times, append=self.trap_times[:1] + self.period))

    def emergence(self) -> Steps:
        """The rate at which sandflies emerge. It is zero where the counts fall faster than they die."""
        if self.trap_times.shape != self.trap_counts.shape:
            shapes = f"{self.trap_times.shape} and {self.trap_counts.shape}"
            raise ValueError(f"trap_times and trap_counts must have one length; got shapes {shapes}.")
        counts, decay = self.vector_scale * self.trap_counts / jnp.max(self.trap_counts), self._decay()
        needed = self.vector_death_rate * (jnp.roll(counts, -1) - decay * counts) / (1 - decay)
        return Steps(self.trap_times, jnp.maximum(needed, 0), self.period)

    def vectors(self, t: ArrayLike) -> Array:
        """All sandflies at time `t`: the periodic solution of p' = emergence - μp."""
        mu, since = self.vector_death_rate, (jnp.asarray(t)[..., None] - self.trap_times) % self.period
        lengths = jnp.diff(self.trap_times, append=self.trap_times[:1] + self.period)
        # What is left of each step's emergence, summed over this year and all earlier ones.
        earlier = jnp.exp(-mu * (since + self.period - lengths)) * (1 - self._decay()) / -jnp.expm1(-mu * self.period)
        since_end = jnp.where(since > lengths, since - lengths, 0)
        this_year = jnp.exp(-mu * since_end) - jnp.exp(-mu * since)
        return jnp.sum(self.emergence().values / mu * (earlier + this_year), axis=-1)

    def flows(self, t: Array, y: Mapping[str, Array]) -> dict[str, Flow | Delay]:
        return {
            "emergence": Flow(None, "s", self.emergence()(t)),
            "vector_death": Flow("s", None, self.vector_death_rate * y["s"]),
            "infected_vector_death": Flow("i", None, self.vector_death_rate * y["i"]),
            "vector_infection": Flow("s", "i", self.vector_infection_rate * y["s"] * y["I"] / self.population),
            "infection": Flow("S", "I", self.host_infection_rate * y["i"] * y["S"] / self.population),
            "report": Delay("I", "R", Gamma(self.delay_mean, self.delay_sd)),
            "waning": Flow("R", "S", self.waning_rate * y["R"]),
        }

    def initial_state(self) -> dict[str, ArrayLike]:
        return {
            "s": self.vectors(self.t0),
            "S": self.population - self.initial_infectious,
            "I": self.initial_infectious,
        }

    def disease_free(self, t: Array) -> dict[str, ArrayLike]:
        return {"s": self.vectors(t), "S": self.population}

    def breakpoints(self) -> Array:
        return self.trap_times
