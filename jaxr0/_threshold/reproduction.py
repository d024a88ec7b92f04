"""The verbs for R0 and the growth rate."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jax import Array

from .._core.checks import Status, Verdict, any_failed
from .._core.compiling import compiled, runs_at_once
from .._core.names import ByName
from .._core.runtime import attainable
from .._model.layout import unpack
from .._model.linear_system import LinearSystem
from .._model.model import Model
from .floquet import Floquet
from .linearised import FromFlows, prepare, require_linearisable
from .method import Demand, Method, Request
from .survey import survey

DEFAULT_RTOL = 1e-6
_FLOQUET = Floquet()


class R0Solution(eqx.Module):
    """The result of `solve_r0`.

    Attributes:
        value: R0, or NaN if `status` is not OK.
        error: an estimate of its absolute error.
        status: a `Status` code.
        times: an even grid over one period, both ends included; just 0 without seasons.
        eigenfunction: by infected compartment, the periodic solution of x' = (F/R0 - V) x at
            `times`, scaled so that the total peaks at 1. A `LinearSystem` has one entry, "x".
        new_infections: the flows that were counted.
    """

    value: Array
    error: Array
    status: Array
    times: Array
    eigenfunction: ByName
    new_infections: tuple[str, ...] = eqx.field(static=True)

    @property
    def ok(self) -> Array:
        return self.status == Status.OK


@compiled
def _threshold(
    model: Any, method: Method, rtol: Array, *, new_infections: Any, request: Request
) -> tuple[Any, Verdict]:
    prepared = prepare(model, new_infections, rtol)
    system, (signs, rough) = prepared.system, survey(prepared)
    checks = prepared.checks + signs
    estimate = method._estimate(system, Demand(rtol, rough, any_failed(checks)), request)
    verdict = Verdict(checks + estimate.checks)
    if estimate.eigenfunction is None or estimate.times is None:
        return verdict.mask(estimate.value), verdict
    eigenfunction = ByName("compartment", unpack(estimate.eigenfunction, system.shapes))
    value, error, eigenfunction = verdict.mask((estimate.value, jax.lax.stop_gradient(estimate.error), eigenfunction))
    counted = system.counted if isinstance(system, FromFlows) else ()
    return R0Solution(value, error, verdict.status, estimate.times, eigenfunction, counted), verdict


def _solve(verb: str, model: Any, method: Any, new_infections: Any, rtol: float) -> tuple[Any, Verdict]:
    new_infections = require_linearisable(model, new_infections, verb)
    if not isinstance(method, Method):
        raise TypeError(f"method must be an object such as jaxr0.Floquet(); got {method!r}.")

    def attempt(fast: bool, sure: bool) -> tuple[Any, Verdict]:
        request = Request(verb == "growth_rate", verb == "solve_r0", fast, sure)
        return _threshold(model, method, float(rtol), new_infections=new_infections, request=request)

    if runs_at_once(model):
        result, verdict = attempt(fast=True, sure=False)
        if verdict.known_status() in (Status.NOT_CONVERGED, Status.TOO_STIFF):
            return attempt(fast=False, sure=True)
        if verdict.known_status() is not None:
            return result, verdict
    return attempt(fast=True, sure=True)


def r0(
    model: Model | LinearSystem,
    *,
    method: Method = _FLOQUET,
    new_infections: Sequence[str] | None = None,
    rtol: float = DEFAULT_RTOL,
) -> Array:
    """The basic reproduction number: the factor by which new infections must be divided to stop invasion.

    It works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. A plain call meets `rtol` or
    raises; under `jit` or `vmap` a failure is NaN, and `solve_r0` says why.

    Args:
        model: a `Model` or a `LinearSystem`. With a switch at a date, R0 is that before it.
        method: how to compute it.
        new_infections: the flows to count, in place of the model's own choice. This changes
            the number, but not the side of 1 that it is on.
        rtol: the relative error allowed.
    """
    value, verdict = _solve("r0", model, method, new_infections, attainable(rtol))
    verdict.throw()
    return value


def solve_r0(
    model: Model | LinearSystem,
    *,
    method: Method = _FLOQUET,
    new_infections: Sequence[str] | None = None,
    rtol: float = DEFAULT_RTOL,
    throw: bool = True,
) -> R0Solution:
    """`r0`, with its status, an error estimate and the periodic eigenfunction.

    With `throw=False` a plain call, too, reports a failure in `status` and does not raise.
    """
    solution, verdict = _solve("solve_r0", model, method, new_infections, attainable(rtol))
    if throw:
        verdict.throw()
    return solution


def growth_rate(model: Model | LinearSystem, *, rtol: float = DEFAULT_RTOL) -> Array:
    """log(spectral radius of the monodromy matrix) / period: the long-run exponential rate.

    It has the sign of R0 - 1, and is right even where the monodromy matrix would overflow.
    Near zero, the error allowed is `rtol * 0.01 / period`.
    """
    value, verdict = _solve("growth_rate", model, _FLOQUET, None, attainable(rtol))
    verdict.throw()
    return value
