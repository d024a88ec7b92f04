"""What every way of computing R0 is given, and what it returns."""

import abc
from typing import NamedTuple

import equinox as eqx
from jax import Array
from jaxtyping import Float

from jaxr0._core.checks import Check
from jaxr0._core.runtime import as_float
from jaxr0._core.shapes import Flag, Scalar
from jaxr0._threshold.linearisation.linearised import Linearised

# A growth rate may be zero, so its tolerance is relative to at least this much per period.
NEGLIGIBLE_GROWTH = 0.01


class Request(NamedTuple):
    """What is asked for. Fixed when compiling."""

    for_growth: bool  # the growth rate, not R0
    with_eigenfunction: bool
    # Which searches to compile. A call outside `jit` tries one and then the other, since few models need both.
    fast: bool
    robust: bool
    repeats: tuple[int, ...] | None = ()  # of the forcings within the period, where that is known


VALUE_ONLY = Request(for_growth=False, with_eigenfunction=False, fast=True, robust=True)


class Accuracy(NamedTuple):
    """How closely to solve. Unlike a `Request` it is traced, so it can differ between the rows of a batch."""

    rtol: Scalar
    rough: Flag  # the rates have fine detail
    skip: Flag  # a check has failed, so the result will be discarded


class Estimate(NamedTuple):
    """R0 or the growth rate, its absolute error, what may have gone wrong, and the eigenfunction if asked for."""

    value: Scalar
    error: Scalar
    checks: list[Check]
    times: Float[Array, " times"] | None = None
    eigenfunction: Float[Array, "times physical"] | None = None


class R0Method(eqx.Module):
    """The base class of `Floquet`, `Fourier`, `Discretised`, `Perturbation` and `TimeAveraged`.

    Any of them can be the `method` of `r0`, `solve_r0` and `critical_value`. A subclass defines
    `_estimate(system, accuracy, request)` in JAX. It reads F(t) and V(t) from `system.matrices(t)`,
    the period from `system.schedule.period` and the tolerance from `accuracy.rtol`, and returns
    `R0Method.result(value, error)`. The model is checked first, but the value is not. The three
    arguments are internal types, which may change between releases.
    """

    @abc.abstractmethod
    def _estimate(self, system: Linearised, accuracy: Accuracy, request: Request) -> Estimate: ...

    @staticmethod
    def result(value: Array, error: Array) -> Estimate:
        """What `_estimate` returns: R0, and an estimate of its absolute error."""
        return Estimate(as_float(value), as_float(error), [])
