"""Searching from many starts: screen many points, descend from the promising, polish the best."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxr0._core.runtime import in_32_bits
from jaxr0._core.workers import in_threads, progress_bar
from jaxr0._inference.observation.likelihoods import LeastAbsolute

from .coordinates import Axis, coordinates
from .descent import Box, Descent, OwnOptimiser, descend
from .objective import Accuracy, Local, Objective, evaluate, local

# What a Newton step may still gain, in units of log-likelihood, at a converged fit.
CONVERGED = 1e-4
_SCREENED_PER_START = 8
_POLISHED = 3


def has_converged(found: Descent) -> bool:
    return found.gain <= CONVERGED * (100 if in_32_bits() else 1)


class Searcher(NamedTuple):
    objective: Objective
    box: Box
    rtol: float
    optimiser: Any
    budget: int

    @property
    def seen(self) -> np.ndarray:
        counts = np.concatenate([np.ravel(gauge.counts) for gauge in self.objective.observation.gauges])
        return counts[~np.isnan(counts)]

    @property
    def rough(self) -> Accuracy:
        return Accuracy(max(self.rtol, 1e-6), 0.02 * float(np.mean(self.seen)))

    @property
    def exact(self) -> Accuracy:
        return Accuracy(self.rtol, 0.0)

    def local(self, u: np.ndarray, accuracy: Accuracy | None = None) -> Local:
        return local(self.objective, u, accuracy or self.exact)[0]

    def _descend(self, u: Any, accuracy: Accuracy, goal: float, budget: int) -> Descent:
        own = None if self.optimiser is None else OwnOptimiser(self.optimiser, self.objective, accuracy)
        return descend(lambda u: self.local(u, accuracy), u, self.box, goal, budget, own)

    def explore(self, u: Any) -> Descent:
        return self._descend(u, self.rough, 1e-3, self.budget if self.optimiser else min(self.budget, 80))

    def polish_from(self, start: Any, explored: Descent) -> Descent:
        """Loose steps may end just outside the region that exact ones can solve: then go back part of the way."""
        for share in (0, 1e-4, 1e-2, 0.3, 1):
            if np.isfinite((found := self.polish(explored.best.u + share * (start - explored.best.u))).best.loss):
                return found
        return explored._replace(best=explored.best._replace(loss=np.inf))

    def from_afar(self, u: Any) -> Descent:
        return self.polish_from(u, self.explore(u))

    def refit(self, u: Any, surface: Callable[[np.ndarray], Local] | None = None, box: Box | None = None) -> Descent:
        """From a point near the optimum of a slightly changed problem."""
        return descend(surface or self.local, u, box or self.box, CONVERGED * (10 if in_32_bits() else 0.1), 200)

    def polish(self, u: Any) -> Descent:
        goal = CONVERGED * (10 if in_32_bits() else 0.3 if self.optimiser else 1e-4)
        if not isinstance(self.objective.likelihoods[0], LeastAbsolute):
            return self._descend(u, self.exact, goal, self.budget)
        # The optimum lies on corners, where no slope vanishes: round them off less and less.
        found = self._descend(u, Accuracy(self.rtol, self.rough.smoothing), goal, self.budget)
        for share in (3e-2, 1e-2, 1e-3, 1e-4, 1e-5):
            smoothing = max(share * float(found.best.loss) / self.seen.size, 10 * self.rtol * float(self.seen.max()))
            found = self._descend(found.best.u, Accuracy(self.rtol, smoothing), goal, self.budget)
        return found


def _spread(axes: Sequence[Axis], count: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    low, high = coordinates(axes, "explore_low"), coordinates(axes, "explore_high")
    return low + (high - low) * qmc.Sobol(len(axes), rng=seed).random_base2((count - 1).bit_length())


def _loss(found: Descent) -> float:
    return float(found.best.loss)


def search(searcher: Searcher, axes: Sequence[Axis], starts: int, seed: int, progress: bool | None) -> list[Descent]:
    """Where each start ended, the best first. The model's own values are always one of the starts."""
    points = [coordinates(axes, "start")]
    with progress_bar(progress, starts + min(starts, _POLISHED), "fit", " starts") as bar:

        def each(work: Callable[[Any], Descent], items: Sequence) -> list[Descent]:
            return [(bar.update(), found)[1] for found in in_threads(work, items)]

        if starts == 1:
            bar.update()
            # Loose steps cost a quarter as much, and take it most of the way.
            return each(searcher.polish if searcher.optimiser else searcher.from_afar, points)
        spread = _spread(axes, _SCREENED_PER_START * starts, seed)
        losses = list(in_threads(lambda u: float(evaluate(searcher.objective, u, searcher.rough).loss), spread))
        points += list(spread[np.argsort(losses)[: starts - 1]])
        explored = sorted(zip(points, each(searcher.explore, points), strict=True), key=lambda pair: _loss(pair[1]))
        polished = each(lambda pair: searcher.polish_from(*pair), explored[:_POLISHED])
    return sorted(polished, key=_loss) + [found for _, found in explored[_POLISHED:]]
