"""A fit's problem, checked and ready to be solved again and again."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxr0._core.messages import worded
from jaxr0._core.runtime import attainable
from jaxr0._dynamics.ode.integrate import Solver
from jaxr0._inference.observation.expected import Sizes, observation_of, unpadded
from jaxr0._inference.observation.likelihoods import Likelihood
from jaxr0._inference.observation.series import Series, model_times, origin_for, series_of
from jaxr0._model.equations import require_model
from jaxr0._model.model import Model
from jaxr0._model.parameters import spelled_out, with_values

from .coordinates import Axis, Space, coordinates
from .descent import Box
from .free_parameters import as_bounds, space_of
from .multistart import Searcher
from .objective import Objective
from .priors import prior_of
from .ties import ties_of, value_of


class Settings(NamedTuple):
    """The options of `fit`."""

    free: Any
    observe: Any
    likelihood: Any
    tied: Mapping[str, Any] | None
    priors: Mapping[str, Any] | None
    origin: Any
    starts: int
    seed: int
    optimiser: Any
    max_iterations: int | None
    solver: Any
    rtol: float
    max_steps: int | None


flat_values, slopes = jax.jit(Space.flat_values), jax.jit(Space.slopes)


class Calibration(NamedTuple):
    settings: Settings
    series: tuple[Series, ...]
    origin: np.ndarray | None
    axes: list[Axis]
    searcher: Searcher

    @property
    def objective(self) -> Objective:
        return self.searcher.objective

    @property
    def space(self) -> Space:
        return self.objective.space

    @property
    def counted(self) -> int:
        return sum(one.seen.size for one in self.series)

    @property
    def spare(self) -> int:
        """The counts beyond those that the parameters of the mean use up."""
        return self.counted - sum(not axis.is_nuisance for axis in self.axes)

    def values(self, u: np.ndarray) -> Any:
        return np.asarray(flat_values(self.space, u))

    def model_at(self, u: np.ndarray) -> Model:
        return self.objective.model_with(self.values(u))

    def likelihoods_at(self, u: np.ndarray) -> tuple[Likelihood, ...]:
        return self.objective.likelihoods_with(self.values(u))

    def by_series(self, flat: Any) -> list[np.ndarray]:
        return unpadded(self.objective.observation, self.series, flat)

    def with_observation(self, observation: Any) -> Searcher:
        old = self.objective
        new = Objective(
            old.model, old.likelihoods, old.space, observation, old.ties, old.priors, old.method, old.max_steps
        )
        return self.searcher._replace(objective=new)


def require_counts(**options: Any) -> None:
    for name, value in options.items():
        if value is not None and not (isinstance(value, int | np.integer) and value >= 1):
            raise ValueError(worded("<{name}> must be a positive whole number; got {value!r}.", name=name, value=value))


def _refuse_counts_before_the_start(model: Model, series: tuple[Series, ...], origin: Any, space: Space) -> None:
    if model.t0 is None or any(name == "t0" for name, _ in space.of_model):
        return
    for index, one in enumerate(series):
        fitted = any(shared.field == "background" and index in shared.series for shared in space.of_likelihood)
        first, last = (model_times(moments, origin, model) for moments in (one.cases.start, one.cases.end))
        early = first < float(model.t0) if one.parts[0].is_prevalence else last <= float(model.t0)
        if np.any(one.cases.counts[early] > 0) and not fitted and one.likelihood.background is None:
            raise ValueError(
                f"{type(model).__name__} starts at t0 = {float(model.t0):g}, but there are cases{one.label} before "
                f"then, from t = {first[0]:g}. "
                + worded("Change t0 or <origin>, drop those counts, or <free_start: free 't0' or 'background'>.")
            )


def _with_placeholders(series: tuple[Series, ...], space: Space) -> tuple[Likelihood, ...]:
    """A free field holds a number whether or not it was given one, so that this never recompiles."""
    freed = lambda index: {shared.field: 1.0 for shared in space.of_likelihood if index in shared.series}
    return tuple(with_values(one.likelihood, freed(index)) for index, one in enumerate(series))


def calibration_of(model: Model, cases: Any, settings: Settings, sizes: Sizes | None = None) -> Calibration:
    require_model(model, "fit")
    require_counts(starts=settings.starts, max_iterations=settings.max_iterations, max_steps=settings.max_steps)
    if settings.optimiser is not None and not hasattr(settings.optimiser, "update"):
        raise TypeError(f"optimiser must come from Optax, such as optax.adam(0.05); got {settings.optimiser!r}.")
    series = series_of(model, cases, settings.observe, settings.likelihood)
    origin, tied = origin_for(series, settings.origin), settings.tied or {}
    free, laws = (spelled_out(model, given, tied) for given in (as_bounds(settings.free), settings.priors or {}))
    priors = {name: prior_of(name, given) for name, given in laws.items()}
    if priors and not series[0].likelihood._is_density:
        raise ValueError(
            f"Priors need a probability law, and {type(series[0].likelihood).__name__} is none. "
            + worded("Use <normal: Normal>.")
        )
    space, axes = space_of(model, series, origin, free, {name: support for name, (_, support) in priors.items()})
    ties = ties_of(model, tied, free)
    model = with_values(model, {name: value_of(model, name) for name in ties})  # a tie replaces a derivation
    if "t0" not in ties:
        _refuse_counts_before_the_start(model, series, origin, space)
    observation = observation_of(model, series, origin, sizes)
    objective = Objective(
        model,
        _with_placeholders(series, space),
        space,
        observation,
        ties,
        {name: density for name, (density, _) in priors.items()},
        Solver().method if settings.solver is None else settings.solver,
        # Few enough that a stiff corner of the search costs little.
        settings.max_steps or 100_000 + 200 * len(observation.ts),
    )
    budget = settings.max_iterations or (400 if settings.optimiser is None else 3000)
    box = Box(coordinates(axes, "low"), coordinates(axes, "high"))
    searcher = Searcher(objective, box, attainable(settings.rtol, 1e-5), settings.optimiser, budget)
    return Calibration(settings, series, origin, axes, searcher)
