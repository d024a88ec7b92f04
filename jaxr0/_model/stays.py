"""Laws for how long an individual stays in a compartment."""

import abc
from typing import TypeGuard

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc
from jax.typing import ArrayLike

from jaxr0._core.runtime import as_float

from .parameters import Parameterised, parameter

_TAIL_EXPONENT = 14  # exp(-14) is just below one in a million


class Stay(Parameterised):
    """The base class of `Gamma`, `Fixed` and any law of your own. Its fields are parameters like any other.

    A subclass defines `survival` and `longest`. Its survival curve must be smooth enough for a
    polynomial of degree 31 to follow it from 0 to `longest()`; this is checked.
    """

    @abc.abstractmethod
    def survival(self, age: Array) -> Array:
        """The probability that a stay lasts longer than `age`."""

    @abc.abstractmethod
    def longest(self) -> ArrayLike:
        """An age that fewer than one stay in a million exceeds."""


class Gamma(Stay):
    """A gamma-distributed stay. Its shape, (mean / sd)², may be any real number from 1 to 150."""

    mean: ArrayLike = parameter(domain="positive")
    sd: ArrayLike = parameter(domain="positive")

    def survival(self, age: Array) -> Array:
        scale = as_float(self.sd) ** 2 / self.mean
        return gammaincc(self.mean / scale, jnp.maximum(age, 0) / scale)

    def longest(self) -> Array:
        # Bernstein's bound: the chance of exceeding mean + sd √(2x) + scale x is at most exp(-x).
        sd = as_float(self.sd)
        return self.mean + sd * (2 * _TAIL_EXPONENT) ** 0.5 + sd**2 / self.mean * _TAIL_EXPONENT


class Fixed(Stay):
    """Everyone stays exactly this long."""

    duration: ArrayLike = parameter(domain="positive")

    def survival(self, age: Array) -> Array:
        return jnp.where(as_float(age) < self.duration, 1.0, 0.0)

    def longest(self) -> Array:
        return as_float(self.duration)


# These ask about the curve and not the class, since a subclass that replaces `survival` is another law.
def is_gamma(stay: Stay) -> TypeGuard[Gamma]:
    return type(stay).survival is Gamma.survival


def is_fixed(stay: Stay) -> TypeGuard[Fixed]:
    return type(stay).survival is Fixed.survival


def has_closed_form(stay: Stay) -> TypeGuard[Gamma | Fixed]:
    """Whether its Laplace transform is known. Any other law is read from its survival curve."""
    return is_gamma(stay) or is_fixed(stay)


def mean_and_spread(stay: Gamma | Fixed) -> tuple[Array, Array]:
    """The spread is 1 / shape, so a fixed stay is a gamma one with none."""
    mean, sd = map(as_float, (stay.mean, stay.sd) if isinstance(stay, Gamma) else (stay.duration, 0))
    return mean, (sd / mean) ** 2


def laplace_transforms(mean: Array, spread: Array, z: Array) -> tuple[Array, Array]:
    """Those of a gamma stay's density and of its survival curve, at complex `z`."""
    exponent = -jnp.where(spread > 0, jnp.log1p(z * mean * spread) / spread, z * mean)
    return jnp.exp(exponent), jnp.where(z == 0, mean, -jnp.expm1(exponent) / z)
