"""The best point of a search, and what follows from it. Each costly part is worked out once, when first needed."""

import functools
import math
from typing import Any

import numpy as np

from jaxr0._core.checks import Status
from jaxr0._core.compilation.compiling import traced_once
from jaxr0._core.messages import Message, worded
from jaxr0._inference.observation.likelihoods import LeastAbsolute, LeastSquares, Likelihood, Normal

from .calibration import Calibration
from .coordinates import coordinates, within_one_turn
from .curvature import Curvature, curvature_of
from .descent import Descent
from .multistart import has_converged, search
from .objective import Local, evaluate, hessian_times, local


class Optimum:
    def __init__(self, calibration: Calibration, u: np.ndarray, converged: bool, reached: int, starts: int):
        self.calibration, self.u = calibration, within_one_turn(calibration.axes, u)
        self.converged, self.reached, self.starts = converged, reached, starts
        found = evaluate(calibration.objective, self.u, calibration.searcher.exact)
        found.verdict.throw()
        self.misfit, self.loss = float(found.misfit), float(found.loss)
        self.expected = calibration.by_series(found.mean)
        self.model, self.likelihoods = calibration.model_at(self.u), calibration.likelihoods_at(self.u)
        self.refits: dict[tuple[int, int], np.ndarray] = {}

    @classmethod
    def among(cls, calibration: Calibration, ends: list[Descent]) -> "Optimum":
        best = ends[0].best
        reached = sum(end.best.loss <= best.loss + 0.1 * best.unit for end in ends)
        return cls(calibration, best.u, has_converged(ends[0]), int(reached), len(ends))

    @functools.cached_property
    def _local(self) -> tuple[Local, Any]:
        searcher = self.calibration.searcher
        smooth = isinstance(self.likelihoods[0], LeastAbsolute)
        return local(searcher.objective, self.u, searcher.rough if smooth else searcher.exact)

    @property
    def jacobians(self) -> list[np.ndarray]:
        """By series: the expected counts by the coordinates, which come last."""
        return self.calibration.by_series(self._local[1])

    @property
    def information(self) -> np.ndarray:
        """Gauss-Newton's curvature, in units of log-likelihood or near enough."""
        at = self._local[0]
        return np.asarray(at.curvature) / (1 if self.calibration.objective.is_density else 2 * float(at.unit))

    @property
    def on_bound(self) -> np.ndarray:
        low, high = self.calibration.searcher.box
        return (self.u <= low + 1e-10) | (self.u >= high - 1e-10)

    @functools.cached_property
    def obstacle(self) -> str | None:
        """Why the model cannot be solved a little further downhill, if it cannot."""
        searcher, gradient = self.calibration.searcher, np.asarray(self._local[0].gradient)
        downhill = np.clip(self.u - 1e-2 * gradient / (np.linalg.norm(gradient) or 1), *searcher.box)
        try:
            evaluate(searcher.objective, downhill, searcher.exact).verdict.throw()
        except (ValueError, RuntimeError) as error:
            return Message(error)
        return None

    @property
    def has_intervals(self) -> bool:
        exact = not self.calibration.objective.is_density and self.calibration.spare < 1
        return not (exact or isinstance(self.likelihoods[0], LeastAbsolute))

    def require_intervals(self) -> None:
        if isinstance(self.likelihoods[0], LeastAbsolute):
            raise ValueError("LeastAbsolute is no probability law, so it gives no uncertainty. Fit a likelihood.")
        if not self.has_intervals:
            raise ValueError("LeastSquares needs more counts than parameters to tell how large the errors are.")

    @functools.cached_property
    def error_variance(self) -> float:
        """For a plain sum, that of the normal errors which it stands for."""
        pairs = zip(self.calibration.series, self.expected, strict=True)
        squares = sum(np.nansum((one.cases.counts - mean) ** 2) for one, mean in pairs)
        floor = (self.calibration.searcher.rtol * np.max(self.calibration.searcher.seen)) ** 2
        return float(squares / max(self.calibration.spare, 1) + floor) or 1.0

    @property
    def temperature(self) -> float:
        """The loss per unit of log-likelihood."""
        return 2 * self.error_variance if isinstance(self.likelihoods[0], LeastSquares) else 1.0

    def laws_at(self, u: np.ndarray) -> tuple[Likelihood, ...]:
        """How the counts of each series scatter."""
        if self.calibration.objective.is_density:
            return self.likelihoods if u is self.u else self.calibration.likelihoods_at(u)
        return (Normal(sd=math.sqrt(self.error_variance)),) * len(self.likelihoods)

    @functools.cached_property
    def residuals(self) -> list[np.ndarray]:
        parts = zip(self.laws_at(self.u), self.expected, self.calibration.series, strict=True)
        return [law._residuals(mean, one.cases.counts) for law, mean, one in parts]

    @functools.cached_property
    @traced_once()
    def curvature(self) -> Curvature:
        self.require_intervals()
        searcher = self.calibration.searcher
        columns = [hessian_times(searcher.objective, self.u, unit, searcher.exact) for unit in np.eye(self.u.size)]
        gauss_newton = np.asarray(self._local[0].curvature)
        return curvature_of(np.array(columns) / self.temperature, gauss_newton / self.temperature, self.on_bound)

    @functools.cached_property
    @traced_once()
    def as_good(self) -> np.ndarray:
        """Distant points in the flat directions that fit no worse. A slope at the estimates cannot see those."""
        searcher, flat = self.calibration.searcher, self.curvature.flat
        steps = np.multiply.outer([-4, -2, -0.5, 0.5, 2, 4], (flat / np.linalg.norm(flat, axis=0)).T)
        points = np.clip(self.u + steps.reshape(-1, self.u.size), *searcher.box)
        losses = np.array([evaluate(searcher.objective, u, searcher.exact).loss for u in points])
        return points[losses - self.loss < 0.5 * self.temperature]

    def critical(self, level: float) -> float:
        """How many standard errors reach either side."""
        from scipy import stats

        if not 0 < level < 1:
            raise ValueError(worded("<level> must lie between 0 and 1, such as 0.95; got {level!r}.", level=level))
        self.require_intervals()
        law = stats.norm if self.calibration.objective.is_density else stats.t(self.calibration.spare)
        return float(law.ppf((1 + level) / 2))


def optimum_of(calibration: Calibration, progress: bool | None) -> Optimum:
    searcher, axes, settings = calibration.searcher, calibration.axes, calibration.settings
    at_start = evaluate(searcher.objective, coordinates(axes, "start"), searcher.rough).verdict
    if at_start.known_status() == Status.UNDECLARED_JUMP:
        at_start.throw()
    ends = search(searcher, axes, settings.starts, settings.seed, progress)
    if not np.isfinite(ends[0].best.loss):
        at_start.throw()
        raise RuntimeError(
            "The loss or its gradient is not finite at any start. If a rate takes the root of a number that reaches "
            "0 or less, even inside jnp.where, round that off, as for a Brière curve. Otherwise try other values."
        )
    return Optimum.among(calibration, ends)
