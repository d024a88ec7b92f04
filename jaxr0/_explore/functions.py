"""What sweeps and sensitivities ask of a user's function, and of the model that it takes."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.names import name_of
from jaxr0._core.runtime import as_float


def require_function_and_model(fn: object, model: object, verb: str) -> None:
    if not callable(fn):
        raise TypeError(f"{verb} takes a function first, as in {verb}(jaxr0.r0, model, ...); got {type(fn).__name__}.")
    if isinstance(model, type):
        raise TypeError(f"{verb} got the class {model.__name__}; build one first: {model.__name__}(...).")
    if not isinstance(model, eqx.Module):
        raise TypeError(f"{verb} takes a function and then a model; got a {type(model).__name__} as the model.")


def subject_of(fn: Callable) -> str:
    """What to call its result in a sentence."""
    return name_of(fn) if name_of(fn) != "value" else "the result"


def as_real(result: Any) -> Array:
    if isinstance(result, str) or jnp.iscomplexobj(result):
        kind = "text" if isinstance(result, str) else "a complex number (take its abs or its real part)"
        raise TypeError(f"The function must return real numbers; got {kind}.")
    return as_float(result)


@contextlib.contextmanager
def tracing_explained() -> Iterator[None]:
    """Turn JAX's errors about a function that it cannot trace into advice."""
    try:
        yield
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            "The function must keep its numbers as JAX arrays. Leave out float(), .item() and .to_pandas(), and use "
            "jax.numpy in place of NumPy, `math`, `if`, `min` and `max`: jnp.exp, jnp.where, jnp.maximum."
        ) from error
