"""Sine and cosine as polynomials.

On a CPU, XLA calls the C library for each 64-bit cosine. That would take most of the time of
a sweep over a phase; a polynomial vectorises, and is as accurate (2e-16, absolute).
"""

import math

import jax.numpy as jnp
from jax import Array

# π in three parts, the first two so short that their multiples are exact.
_PI = (3.141592651605606, 1.9841871479187034e-09, 1.1442377452219664e-17)


def _series(x: Array, first_power: int) -> Array:
    turns = jnp.round(x * (1 / math.pi))
    for part in _PI:
        x = x - turns * part
    square, total = x * x, jnp.zeros_like(x)
    for k in reversed(range(11)):
        total = total * square + (-1) ** k / math.factorial(2 * k + first_power)
    sign = 1 - 2 * (turns - 2 * jnp.floor(turns / 2))
    return sign * total * x if first_power else sign * total


POLYNOMIALS = {"cos": lambda x: _series(x, 0), "sin": lambda x: _series(x, 1)}
