"""The sweep in the samples `half_finished_format_*.zip`, which were stopped after 5 of their 8 chunks."""

import jax.numpy as jnp
import numpy as np

import jaxr0

CAP = 35.0
GRID = {"temperature": np.linspace(10, 40, 16), "days": [4.0, 5.0]}


@jnp.vectorize
def biting(temperature):
    return jnp.minimum(temperature, CAP) / 40


class Vector(jaxr0.Model):
    temperature: float = 20.0
    days: float = 4.0
    hosts: float = 1e3

    compartments = ("S", "I")
    infected = ("I",)

    def flows(self, t, y):
        return {
            "in": jaxr0.Flow("S", "I", biting(self.temperature) * y["S"] * y["I"] / self.hosts),
            "out": jaxr0.Flow("I", None, y["I"] / self.days),
        }

    def initial_state(self):
        return {"S": self.hosts - 1, "I": 1.0}
