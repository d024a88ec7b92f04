"""Process-wide JAX settings, and the precision that they give."""

import os
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
# XLA compiles a loop that touches fewer bytes than this into one CPU kernel, which makes
# the small loops of an ODE solver about ten times faster. Larger loops keep their threads.
_LOOP_BYTES = 1 << 22


def configure() -> None:
    """Turn on 64-bit floats and fast small loops, unless the user has chosen otherwise."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if _LOOP_OPTION not in flags:
        option = f"{_EXTRA_OPTIONS}{_LOOP_OPTION}={_LOOP_BYTES}"
        if _EXTRA_OPTIONS in flags:
            os.environ["XLA_FLAGS"] = flags.replace(_EXTRA_OPTIONS, f"{option},")
        else:
            os.environ["XLA_FLAGS"] = f"{flags} {option}".strip()


def as_float(value: Any) -> Array:
    """An array of the working precision, never weakly typed, so that it never recompiles."""
    return jnp.asarray(value, dtype=jnp.result_type(float))


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def smallest() -> float:
    """The smallest size that keeps its digits: about 1e-276 in 64 bits."""
    info = jnp.finfo(jnp.result_type(float))
    return float(info.tiny) / float(info.eps) ** 2


def in_32_bits() -> bool:
    return jnp.result_type(float) != jnp.float64


def attainable(rtol: float, in_32: float = 1e-3) -> float:
    """Check a tolerance. In 32 bits, warn and relax it to what can be met."""
    if not 1e-12 <= rtol < 1:
        raise ValueError(f"rtol must be at least 1e-12 and below 1; got {rtol}.")
    if in_32_bits():
        warnings.warn(
            "JAX is using 32-bit floats, so jaxr0's results are good to about 1e-3 at best. "
            "Unset JAX_ENABLE_X64, or set it to 1.",
            stacklevel=3,
        )
        return max(rtol, in_32)
    return float(rtol)
