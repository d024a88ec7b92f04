"""Expected counts when parameters change at some time, the past staying as it was fitted."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxr0._core.checks import Verdict
from jaxr0._core.compilation.compiling import compiled, running_users
from jaxr0._core.runtime import smallest
from jaxr0._dynamics.ode.integrate import Solver
from jaxr0._dynamics.ode.simulate import Resumed, solve
from jaxr0._inference.estimation.multistart import Searcher
from jaxr0._inference.estimation.objective import Objective
from jaxr0._inference.estimation.optimum import Optimum
from jaxr0._inference.estimation.ties import tie, value_of
from jaxr0._inference.observation.series import model_times
from jaxr0._model.delays.hidden import stays_of
from jaxr0._model.layout import layout_of
from jaxr0._model.model import Model


@compiled
def _expected(
    objective: Objective, u: Any, before: Model, after: Model, at: float, rtol: float
) -> tuple[Array, Verdict]:
    observation, solver = objective.observation, Solver(objective.method, objective.max_steps)
    ts = observation.times_for(before)
    began = ts[0] if before.t0 is None else before.t0
    switch, options = jnp.clip(at, began, ts[-1]), (rtol, smallest(), solver)
    # Each solve has intervals of no length where the other is in force.
    early, counted, checks = solve(before, jnp.minimum(ts, switch), *options, flows=observation.flows)
    resumed = Resumed({name: sizes[-1] for name, sizes in early.items()}, began)
    later_ts = jnp.hstack([switch, jnp.maximum(ts, switch)])
    late, rest, later = solve(after, later_ts, *options, flows=observation.flows, resumed=resumed)
    state = {name: jnp.where(ts <= switch, early[name].T, late[name][1:].T).T for name in early}
    incidence = {name: counted[name] + rest[name][1:] for name in counted}
    verdict = Verdict(checks + later)
    return verdict.mask(objective.mean(u, observation.read(before, state, incidence))), verdict


@compiled
def _expected_throughout(objective: Objective, u: Any, model: Model, rtol: float) -> tuple[Array, Verdict]:
    observed, checks = objective.observation(model, rtol, Solver(objective.method, objective.max_steps), True)
    verdict = Verdict(checks)
    return verdict.mask(objective.mean(u, observed)), verdict


def _same(one: Any, other: Any) -> bool:
    return jax.tree.structure(one) == jax.tree.structure(other) and all(
        map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other))
    )


class Scenario:
    def __init__(self, optimum: Optimum, change: Any, start: Any):
        if not isinstance(change, Mapping) and not callable(change):
            raise TypeError(
                f"scenario must be a dict of new values, or a function from model to model; got {change!r}."
            )
        self.calibration, self.change, model = optimum.calibration, change, optimum.model
        origin, series = self.calibration.origin, self.calibration.series
        start = max(one.cases.end[-1] for one in series) if start is None else start
        self.at = float(model_times(start, origin, model, "scenario_from"))
        first = float(self.calibration.objective.observation.ts[0] if model.t0 is None else model.t0)
        self.is_throughout = self.at <= first
        changed = self._changed(model)
        if self.is_throughout:
            return
        remedy = f"To change it for the whole history, set scenario_from to the start, t = {first:g}."
        if not _same(stays_of(model, layout_of(model)), stays_of(changed, layout_of(changed))):
            raise ValueError(f"A scenario cannot change a Delay's stay while people are in it. {remedy}")
        starts = [(one.t0, one.initial_state()) for one in (model, changed)]
        if not _same(*starts):
            message = f"The scenario changes the initial state, which has no effect from t = {self.at:g} on. {remedy}"
            warnings.warn(message, stacklevel=3)

    def _changed(self, model: Model) -> Model:
        with running_users(self.change):
            changed = model.replace(**self.change) if isinstance(self.change, Mapping) else self.change(model)
        if type(changed) is not type(model):
            raise TypeError("A scenario must return the model with other values, as model.replace(...) does.")
        ties = self.calibration.objective.ties
        return tie(changed, {n: rule for n, rule in ties.items() if _same(value_of(model, n), value_of(changed, n))})

    def expected(self, searcher: Searcher, u: np.ndarray, strict: bool) -> np.ndarray:
        """NaN if it cannot be solved, unless `strict`."""
        objective, model = searcher.objective, self.calibration.model_at(u)
        try:
            changed = self._changed(model)
        except ValueError:
            return np.full(objective.observation.counts.shape, np.nan)
        if self.is_throughout:
            mean, verdict = _expected_throughout(objective, u, changed, searcher.rtol)
        else:
            mean, verdict = _expected(objective, u, model, changed, self.at, searcher.rtol)
        if strict:
            verdict.throw()
        return np.asarray(mean)
