"""Laws for how long an individual stays in a compartment."""

import abc

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.runtime import as_float
from .parameters import Parameterised, parameter


class Gamma(Parameterised):
    """A gamma-distributed stay. Its shape, (mean / sd)², may be any real number from 1 to 150."""

    mean: ArrayLike = parameter(domain="positive")
    sd: ArrayLike = parameter(domain="positive")


class Fixed(Parameterised):
    """Everyone stays exactly this long."""

    duration: ArrayLike = parameter(domain="positive")


class Stay(Parameterised):
    """The base class for a law of your own. Its fields are parameters like any other.

    The survival curve must be smooth enough for a polynomial of degree 31 to follow it from
    0 to `longest()`; this is checked.
    """

    @abc.abstractmethod
    def survival(self, age: Array) -> Array:
        """The probability that a stay lasts longer than `age`."""

    @abc.abstractmethod
    def longest(self) -> ArrayLike:
        """An age that fewer than one stay in a million exceeds."""


def mean_and_spread(stay: Gamma | Fixed) -> tuple[Array, Array]:
    """The spread is 1 / shape, so a fixed stay is a gamma one with none."""
    mean, sd = map(as_float, (stay.mean, stay.sd) if isinstance(stay, Gamma) else (stay.duration, 0))
    return mean, (sd / mean) ** 2


def laplace_transforms(mean: Array, spread: Array, z: Array) -> tuple[Array, Array]:
    """Those of a gamma stay's density and of its survival curve, at complex `z`."""
    exponent = -jnp.where(spread > 0, jnp.log1p(z * mean * spread) / spread, z * mean)
    return jnp.exp(exponent), jnp.where(z == 0, mean, -jnp.expm1(exponent) / z)
