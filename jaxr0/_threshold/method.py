"""What every way of computing R0 provides."""

import abc
from typing import NamedTuple

import equinox as eqx
from jax import Array

from jaxr0._core.checks import Check
from jaxr0._core.runtime import as_float
from jaxr0._threshold.linearisation.linearised import Linearised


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
    rtol: Array
    rough: Array  # the rates have fine detail
    skip: Array  # a check has failed, so the result will be discarded


class Estimate(NamedTuple):
    value: Array
    error: Array
    checks: list[Check]
    times: Array | None = None
    eigenfunction: Array | None = None  # times x infected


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
