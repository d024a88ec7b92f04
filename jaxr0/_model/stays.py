"""Laws for how long an individual stays in a compartment."""

import abc

from jax import Array
from jax.typing import ArrayLike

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
