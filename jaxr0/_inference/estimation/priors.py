"""What is believed about a parameter before the counts are seen."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
from jax import Array

from jaxr0._core.compilation.compiling import StaticFunction
from jaxr0._core.runtime import as_float

FAMILIES = ("beta", "cauchy", "expon", "gamma", "halfnorm", "laplace", "lognorm", "norm", "t", "truncnorm", "uniform")


class Named(eqx.Module):
    """A frozen distribution of `scipy.stats`, in a form that JAX can differentiate and a file can hold."""

    family: str = eqx.field(static=True)
    shapes: tuple[Array, ...]
    loc: Array
    scale: Array

    def __call__(self, value: Array) -> Array:
        x, normal = (value - self.loc) / self.scale, jax.scipy.stats.norm.logpdf
        if self.family == "lognorm":
            standard = normal(jnp.log(x), 0, self.shapes[0]) - jnp.log(x)
        elif self.family == "halfnorm":
            standard = normal(x) + math.log(2)
        elif self.family == "uniform":  # its ends are the bounds of the search
            standard = 0 * x
        else:
            standard = getattr(jax.scipy.stats, self.family).logpdf(x, *self.shapes)
        return standard - jnp.log(self.scale)


class _Distribution(eqx.Module):
    law: Any

    def __call__(self, value: Array) -> Array:
        return self.law.log_prob(value)


def _named(name: str, frozen: Any) -> Named:
    family = frozen.dist.name
    if family not in FAMILIES:
        raise ValueError(
            f"The prior of {name!r} is scipy.stats.{family}; the ones supported are {', '.join(FAMILIES)}. "
            "For another, give a NumPyro distribution or a function that returns the log-density."
        )
    if np.isnan(frozen.support()).any():
        raise ValueError(f"The prior of {name!r} has arguments that scipy.stats.{family} does not accept.")
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    given = {"loc": 0, "scale": 1} | dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    return Named(family, tuple(as_float(given[s]) for s in shapes), as_float(given["loc"]), as_float(given["scale"]))


def prior_of(name: str, given: Any) -> tuple[Callable[[Array], Array], tuple[Any, Any]]:
    """The log-density, and the ends of its support."""
    if hasattr(given, "dist") and hasattr(given, "logpdf"):
        return _named(name, given), given.support()
    if hasattr(given, "log_prob"):
        support = getattr(given, "support", None)
        ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
        return _Distribution(given), ends
    if callable(given) and not hasattr(given, "logpdf") and not isinstance(given, type):
        return StaticFunction(given), (-math.inf, math.inf)
    raise TypeError(
        f"The prior of {name!r} must be a distribution with its arguments, such as scipy.stats.norm(0.2, 0.05), "
        f"or a function that returns the log-density; got {given!r}."
    )
