"""Fitting a model to counts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.checks import Status
from .._core.runtime import as_float, attainable
from .._data.cases import Cases
from .._dynamics.integrate import Solver
from .._dynamics.simulate import DEFAULT_RTOL
from .._model.equations import require_model
from .._model.model import Model
from .descent import Box
from .likelihoods import Likelihood, NegativeBinomial
from .objective import Objective, evaluate
from .observation import observation_of, origin_for
from .result import Fit
from .search import Searcher, search
from .space import coordinates, space_of


def _check_arguments(cases: Any, likelihood: Any, optimiser: Any, **positive: Any) -> None:
    if not isinstance(cases, Cases):
        raise TypeError(
            f"fit needs jaxr0.Cases, from read_cases or Cases(start, end, counts); got {type(cases).__name__}."
        )
    if not isinstance(likelihood, Likelihood):
        raise TypeError(f"likelihood must be an object such as jaxr0.Poisson(); got {likelihood!r}.")
    if optimiser is not None and not hasattr(optimiser, "update"):
        raise TypeError(f"optimiser must come from Optax, such as optax.adam(0.05); got {optimiser!r}.")
    for name, value in positive.items():
        if value is not None and not (isinstance(value, int | np.integer) and value >= 1):
            raise ValueError(f"{name} must be a positive whole number; got {value!r}.")
    if np.isnan(cases.counts).all():
        raise ValueError("Every count is missing, so there is nothing to fit.")


def fit(
    model: Model,
    cases: Cases,
    *,
    free: Sequence[str] | Mapping[str, Any],
    observe: str | Sequence[str] | None = None,
    likelihood: Likelihood | None = None,
    origin: Any = None,
    starts: int = 32,
    seed: int = 0,
    optimiser: Any = None,
    max_iterations: int | None = None,
    solver: Any = None,
    rtol: float = DEFAULT_RTOL,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find the parameters that make the counts most likely.

    Args:
        model: its values are one of the starts, and fix whatever is not free.
        cases: the counts. Missing ones are left out.
        free: names, or a dict of bounds `(low, high)` by name; None is no bound beyond the
            field's domain. Starts are spread over the bounds, or over a factor of 5 around the
            model's value. It may name the likelihood's `reporting`.
        observe: a flow, for new cases in each interval, or a compartment, for its size at the
            start of each. Several names, and the groups of an array, are added up.
        likelihood: `NegativeBinomial()` by default.
        origin: the date of t = 0; by default 1 January of the year in which the first count starts.
        starts: how many to descend from. With 1, only the model's own values.
        seed: for the choice of starts.
        optimiser: any Optax optimiser, in place of the default, which needs no tuning. It works
            on coordinates scaled to about 1.
        max_iterations: for each start; by default 400, or 3000 with an `optimiser`.
        solver: a Diffrax solver, as for `simulate`.
        rtol: as for `simulate`.
        max_steps: as for `simulate`; by default 100,000 and 200 for each count.
        progress: show a bar on standard error. By default, on a terminal if the work is slow.

    Returns:
        A `Fit`. If it did not converge, `converged` is False and there is a warning.
    """
    require_model(model, "fit")
    likelihood = NegativeBinomial() if likelihood is None else likelihood
    _check_arguments(cases, likelihood, optimiser, starts=starts, max_iterations=max_iterations, max_steps=max_steps)
    seen = cases.counts[~np.isnan(cases.counts)]
    likelihood._accept(seen)
    origin = origin_for(cases, origin)
    observation = observation_of(model, cases, observe, origin)
    space, axes = space_of(model, likelihood, free, seen)
    method = Solver().method if solver is None else solver
    # Few enough steps that a stiff corner of the search costs little.
    max_steps = max_steps or 100_000 + 200 * len(cases)
    objective = Objective(model, likelihood, space, observation, as_float(cases.counts), method, max_steps)
    budget = max_iterations or (400 if optimiser is None else 3000)
    searcher = Searcher(objective, Box(space.low, space.high), attainable(rtol, 1e-5), optimiser, budget)

    at_start = evaluate(objective, coordinates(axes, "start"), searcher.rough)[2]
    if at_start.known_status() == Status.UNDECLARED_JUMP:
        at_start.throw()
    ends = search(searcher, axes, starts, seed, progress)
    if not np.isfinite(ends[0].best.loss):
        at_start.throw()
        raise RuntimeError("The loss or its gradient is not finite at any start. Try other values, or narrower bounds.")
    return Fit(searcher, ends, cases, origin)
