"""What every way of computing R0 provides."""

import abc
from typing import NamedTuple

import equinox as eqx
from jax import Array

from .._core.checks import Check
from .linearised import Linearised


class Request(NamedTuple):
    for_growth: bool  # the growth rate, not R0
    rtol: float
    with_eigenfunction: bool
    persist: bool  # False lets a plain call skip compiling what few models need


class Estimate(NamedTuple):
    value: Array
    error: Array
    checks: list[Check]
    times: Array | None = None
    eigenfunction: Array | None = None  # times x infected


class Method(eqx.Module):
    @abc.abstractmethod
    def _estimate(self, system: Linearised, rough: Array, skip: Array, request: Request) -> Estimate:
        """`rough` says that the rates have fine detail; `skip`, that the result will be discarded."""
