"""What every way of computing R0 provides."""

import abc
from typing import NamedTuple

import equinox as eqx
from jax import Array

from .._core.checks import Check
from .linearised import Linearised


class Request(NamedTuple):
    """What is asked for. Fixed when compiling."""

    for_growth: bool  # the growth rate, not R0
    with_eigenfunction: bool
    # Which searches to compile. A call outside `jit` tries one and then the other, since few models need both.
    fast: bool
    sure: bool
    repeats: tuple[int, ...] | None = ()  # of the forcings within the period, where that is known


class Demand(NamedTuple):
    rtol: Array
    rough: Array  # the rates have fine detail
    skip: Array  # a check has failed, so the result will be discarded


class Estimate(NamedTuple):
    value: Array
    error: Array
    checks: list[Check]
    times: Array | None = None
    eigenfunction: Array | None = None  # times x infected


class Method(eqx.Module):
    @abc.abstractmethod
    def _estimate(self, system: Linearised, demand: Demand, request: Request) -> Estimate: ...
