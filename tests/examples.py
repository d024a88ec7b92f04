"""Models written as a user would write them. Tests share these, and so share their compilations."""

from collections.abc import Callable

import jax.numpy as jnp
import pytest

import jaxr0
from jaxr0 import Flow


def wave(t, period=365.0):
    return jnp.cos(2 * jnp.pi * t / period)


class SEIR(jaxr0.Model):
    beta: float = 0.3
    epsilon: float = 0.5
    sigma: float = 1 / 8
    gamma: float = 1 / 5
    population: float = 1e6

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")
    period = 365.0

    def contact(self, t):
        return self.beta * (1 + self.epsilon * wave(t))

    def flows(self, t, y):
        return {
            "infection": Flow("S", "E", self.contact(t) * y["S"] * y["I"] / self.population),
            "onset": Flow("E", "I", self.sigma * y["E"]),
            "recovery": Flow("I", "R", self.gamma * y["I"]),
        }

    def initial_state(self):
        return {"S": self.population - 1, "E": 1}


class ForcedSEIR(SEIR):
    forcing: Callable = None

    def contact(self, t):
        return self.forcing(t)


class SIR(jaxr0.Model):
    """No seasons."""

    beta: float = 0.5
    gamma: float = 0.2
    seed: float = 10

    compartments = ("S", "I", "R")
    infected = ("I",)

    def contact(self, t):
        return self.beta

    def flows(self, t, y):
        return {
            "infection": Flow("S", "I", self.contact(t) * y["S"] * y["I"] / 1e4),
            "recovery": Flow("I", "R", self.gamma * y["I"]),
        }

    def initial_state(self):
        return {"S": 1e4 - self.seed, "I": self.seed}


class Patches(jaxr0.Model):
    """Two patches in opposite seasons."""

    beta: jnp.ndarray = (0.3, 0.3003)
    epsilon: float = 0.9
    travel: float = 1e-6

    compartments = ("S", "I", "R")
    infected = ("I",)
    period = 365.0

    def flows(self, t, y):
        contact = self.beta * (1 + self.epsilon * jnp.array([1, -1]) * wave(t))
        return {
            "infection": Flow("S", "I", contact * y["S"] * y["I"] / 1000),
            "recovery": Flow("I", "R", 0.2 * y["I"]),
            "travel": jaxr0.Migration("I", self.travel * jnp.ones((2, 2))),
        }

    def initial_state(self):
        return {"S": jnp.array([999, 1000]), "I": jnp.array([1, 0])}


def central_difference(fn, model, name, step=1e-5):
    value = getattr(model, name)
    h = step * (abs(float(value)) or 1)
    return (fn(model.replace(**{name: value + h})) - fn(model.replace(**{name: value - h}))) / (2 * h)


def near(expected, **tolerances):
    """`pytest.approx`, which does not take JAX arrays."""
    return pytest.approx(expected.tolist() if hasattr(expected, "tolist") else expected, **tolerances)
