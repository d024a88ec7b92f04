"""The working precision."""

import math
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .messages import worded


def as_float(value: Any) -> Array:
    """An array of the working precision, never weakly typed, so that it never recompiles."""
    if hasattr(value, "__array__") and not isinstance(value, Array):
        value = np.array(value)  # on a CPU, JAX would share the memory, and see the owner's later edits
    return jnp.asarray(value, dtype=jnp.result_type(float))


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


class Tolerance(NamedTuple):
    """A threshold that rounding sets. Call it for its value, which in 32 bits keeps the same share of the digits."""

    in_64_bits: float

    def __call__(self) -> float:
        return self.in_64_bits ** (math.log(epsilon()) / math.log(jnp.finfo(jnp.float64).eps))


def smallest() -> float:
    """The smallest size that keeps its digits: about 1e-276 in 64 bits."""
    info = jnp.finfo(jnp.result_type(float))
    return float(info.tiny) / float(info.eps) ** 2


def in_32_bits() -> bool:
    return jnp.result_type(float) != jnp.float64


def attainable(rtol: float, in_32: float = 1e-3) -> float:
    """Check a tolerance. In 32 bits, warn and relax it to what can be met."""
    if not 1e-12 <= rtol < 1:
        raise ValueError(worded("<rtol> must be at least 1e-12 and below 1; got {rtol}.", rtol=rtol))
    if in_32_bits():
        warnings.warn(
            "JAX is using 32-bit floats, so jaxr0's results are good to about 1e-3 at best. "
            "Unset JAX_ENABLE_X64, or set it to 1.",
            stacklevel=3,
        )
        return max(rtol, in_32)
    return float(rtol)
