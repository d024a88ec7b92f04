"""What a fit found."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.names import ByName
from .._data.cases import Cases
from .._model.layout import unpack
from .._model.model import Model
from .descent import Descent
from .likelihoods import Likelihood
from .objective import evaluate
from .search import Searcher

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit:
    """The result of `fit`.

    Attributes:
        model: the model with the estimates in place, ready for any verb.
        likelihood: the likelihood with its own estimates in place.
        estimates: the free parameters by name. An angle without bounds lies in [-π, π).
        loss: the full negative log-likelihood, or the plain sum of errors.
        converged: a Newton step from here would gain under 0.0001 in log-likelihood. This says
            that it is an optimum; `summary` says how many starts agree that it is the best.
        cases: the counts that were fitted.
        origin: the date of t = 0, or None if the counts were not dated.
    """

    model: Model
    likelihood: Likelihood
    estimates: ByName
    loss: float
    converged: bool
    cases: Cases
    origin: np.ndarray | None

    def __init__(self, searcher: Searcher, ends: list[Descent], cases: Cases, origin: np.ndarray | None):
        objective, best = searcher.objective, ends[0]
        loss, expected, verdict = evaluate(objective, best.best.u, searcher.exact)
        verdict.throw()
        values = objective.space.values(best.best.u)
        self.model, self.likelihood = objective.model_at(best.best.u), objective.likelihood_at(best.best.u)
        self.estimates = ByName("estimate", {name: np.array(v) if v.ndim else float(v) for name, v in values.items()})
        self.loss, self.converged = float(loss), searcher.has_converged(best)
        self.cases, self.origin = cases, origin
        self._searcher, self._ends, self._expected = searcher, ends, np.asarray(expected)
        for doubt in self._doubts():
            warnings.warn(doubt, stacklevel=3)

    def _names(self, flags: Any) -> list[str]:
        return [name for name, part in unpack(flags, self._searcher.objective.space.shapes).items() if part.any()]

    def _doubts(self) -> list[str]:
        doubts = [] if self.converged else ["The fit did not converge: raise max_iterations, or narrow the bounds."]
        best, unit = self._ends[0].best, self._searcher.objective.unit(self.loss)
        idle = np.diag(best.curvature) + np.abs(best.gradient) <= 1e-12 * unit
        if names := self._names(idle):
            doubts.append(f"Here the counts do not depend on {', '.join(names)}, so that estimate is arbitrary.")
        return doubts

    def predict(self) -> np.ndarray:
        """The expected value of each count, missing ones included."""
        return self._expected.copy()

    def summary(self) -> str:
        """The estimates and the state of the search, as text to print."""
        width = max(map(len, self.estimates))
        rows = [f"  {name:<{width}}  {_format(value)}" for name, value in self.estimates.items()]
        unit = float(self._searcher.objective.unit(self.loss))
        reached = sum(end.best.loss <= self._ends[0].best.loss + 0.1 * unit for end in self._ends)
        kind = "negative log-likelihood" if self.likelihood._is_density else "sum of errors"
        u, box = self._ends[0].best.u, self._searcher.box
        bounded = self._names((u <= box.low) | (u >= box.high))
        state = "converged" if self.converged else "NOT converged"
        return "\n".join(
            [
                f"{type(self.model).__name__} fitted to {np.sum(~np.isnan(self.cases.counts))} counts "
                f"({type(self.likelihood).__name__})",
                *rows,
                f"Loss {self.loss:.8g} ({kind}), {state}; {reached} of {len(self._ends)} starts reached it.",
                *([f"On a bound: {', '.join(bounded)}."] if bounded else []),
                *self._doubts(),
            ]
        )

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The counts and the fitted curve."""
        from .. import plot

        return plot.fit(self, ax=ax)


def _format(value: Any) -> str:
    return np.array2string(value, precision=5) if np.ndim(value) else f"{value:.6g}"
