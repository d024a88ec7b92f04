"""Sine and cosine as polynomials.

On a CPU, XLA calls the C library for each 64-bit cosine. That would take most of the time of
a sweep over a phase; a polynomial vectorises, and is as accurate (2e-16, absolute).
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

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


def _for_batches(exact: Callable[[Array], Array], first_power: int) -> Any:
    """For one number the library call is as fast, and compiles sooner."""
    fn = custom_vmap(exact)
    fn.def_vmap(lambda _, batched, x: (_series(x, first_power) if batched[0] else exact(x), batched[0]))
    return jax.custom_jvp(lambda x: fn(x))


_cos, _sin = _for_batches(jnp.cos, 0), _for_batches(jnp.sin, 1)
_cos.defjvps(lambda change, _, x: -change * _sin(x))
_sin.defjvps(lambda change, _, x: change * _cos(x))
POLYNOMIALS = {"cos": _cos, "sin": _sin}
