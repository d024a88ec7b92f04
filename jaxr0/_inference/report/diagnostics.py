"""Reasons to doubt a fit or its intervals, in plain words."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxr0._core.messages import worded
from jaxr0._inference.estimation.curvature import confounded
from jaxr0._inference.estimation.optimum import Optimum
from jaxr0._inference.observation.likelihoods import LeastSquares, NegativeBinomial, Poisson

from .misfit import DOES_NOT_FOLLOW, MOST_MISSED, share_missed


def _listed(optimum: Optimum, indices: Iterable[int]) -> str:
    labels = optimum.space.labels
    return ", ".join(labels[index] for index in indices)


def _at_poisson_limit(optimum: Optimum) -> np.ndarray:
    """The coordinates that are dispersions too large to matter."""
    space, flags = optimum.space, np.zeros(optimum.u.size, bool)
    for position, shared in enumerate(space.of_likelihood, space.model_size):
        flags[position] = all(
            isinstance(law := optimum.likelihoods[index], NegativeBinomial)
            and shared.field == "dispersion"
            and law.dispersion > 100 * optimum.expected[index].max()
            for index in shared.series
        )
    return flags


def of_search(optimum: Optimum) -> Iterator[str]:
    """Those that make the estimates themselves unsafe, and cost nothing to find."""
    if not optimum.converged and optimum.obstacle:
        yield (
            "The fit did not converge: it stopped at the edge of the values for which the model can be solved. "
            "Narrow the bounds to exclude those beyond, where: " + optimum.obstacle
        )
    elif not optimum.converged:
        yield worded("The fit did not converge: raise <max_iterations>, or narrow the bounds.")
    groups, harmless = confounded(optimum.information), _at_poisson_limit(optimum)
    if idle := [group[0] for group in groups if len(group) == 1 and not harmless[group[0]]]:
        yield f"Here the counts do not depend on {_listed(optimum, idle)}, so that estimate is arbitrary."
    for group in groups:
        if len(group) > 1:
            yield (
                f"The counts cannot tell apart {_listed(optimum, group)}: they are not identifiable, and other "
                + worded("values fit just as well. Fix one of them, or <prior: give it a prior>.")
            )
    for one, mean, law in zip(optimum.series, optimum.expected, optimum.likelihoods, strict=True):
        if law._log_link and (unexpected := int(np.sum((one.cases.counts > 0) & (mean < 1e-12)))):
            yield (
                f"{unexpected} counts{one.label} are positive where the model expects no case at all, which distorts "
                + worded("the fit. Start the epidemic earlier, or <free_background: free 'background'>.")
            )


def of_misfit(optimum: Optimum) -> Iterator[str]:
    for one, mean in zip(optimum.series, optimum.expected, strict=True):
        groups = zip(*(values.reshape(len(mean), -1).T for values in (one.cases.counts, mean)), strict=True)
        if (share := max(share_missed(*group) for group in groups)) > MOST_MISSED:
            yield (
                f"{DOES_NOT_FOLLOW}{one.label}: it misses {share:.0%} of their rise and fall. Do not rely on these "
                "estimates, with intervals of any method. Check the values held fixed, free more, or use another model."
            )


def of_starts(optimum: Optimum) -> Iterator[str]:
    if optimum.reached <= min(2, optimum.starts // 4):
        share = f"{optimum.reached} of {optimum.starts}"
        yield f"Only {share} starts reached this optimum, so a better one may exist. " + worded("Raise <starts>.")


def of_bounds(optimum: Optimum) -> Iterator[str]:
    harmless = _at_poisson_limit(optimum)
    if names := _listed(optimum, np.flatnonzero(optimum.on_bound & ~harmless)):
        yield (
            f"On a bound: {names}. The bound, not the counts, sets such an estimate, and Wald intervals are "
            + worded("unreliable. Widen it, or use <method='profile'>.")
        )


def of_curvature(optimum: Optimum) -> Iterator[str]:
    curvature, harmless = optimum.curvature, _at_poisson_limit(optimum)
    if harmless.any():
        names = _listed(optimum, np.flatnonzero(harmless))
        yield f"The counts scatter no more than Poisson counts, so {names} has no upper limit."
    if curvature.is_saddle:
        yield "The loss curves downward in some direction, so this is no proper optimum, and some intervals are open."
    covariance = curvature.covariance
    counted = ~curvature.is_undetermined(np.eye(optimum.u.size)) & ~harmless
    sds = np.sqrt(np.diag(covariance))
    # A coordinate spans about 2 between its bounds, or is a logarithm.
    if weak := _listed(optimum, np.flatnonzero(counted & (sds > 1))):
        yield f"The counts say little about {weak}. " + worded(
            "Wald intervals are rough there: use <method='profile'>."
        )
    pairs = [
        f"{_listed(optimum, [i])} and {_listed(optimum, [j])} ({covariance[i, j] / (sds[i] * sds[j]):+.4f})"
        for i, j in np.argwhere(np.triu(np.abs(covariance) > 0.99 * np.outer(sds, sds), 1))
        if counted[i] and counted[j]
    ]
    if pairs:
        yield f"The counts can hardly tell these apart, as their estimates are so correlated: {'; '.join(pairs)}."


class Scatter(NamedTuple):
    ratio: float  # Pearson's chi-square for each degree of freedom
    freedom: float
    correlation: float  # at lag 1
    pairs: int


def scatter(optimum: Optimum) -> list[Scatter]:
    """By series."""
    calibration, figures = optimum.calibration, []
    for one, mean, residuals in zip(calibration.series, optimum.expected, optimum.residuals, strict=True):
        # A lone case where a fiftieth was expected is no surprise, yet it would swamp the sum of squares.
        sparse = isinstance(one.likelihood, Poisson | NegativeBinomial) & (mean < 1) & (one.cases.counts <= 2)
        residuals = np.where(sparse, np.nan, np.clip(residuals, -1e100, 1e100))
        size, squares = int(np.sum(~np.isnan(residuals))), float(np.nansum(residuals**2))
        freedom, products = size * calibration.degrees_of_freedom / calibration.counted, residuals[1:] * residuals[:-1]
        pairs = int(np.sum(~np.isnan(products)))
        correlation = float(np.nansum(products)) * size / ((pairs + 1) * squares) if squares else 0.0
        figures.append(Scatter(squares / freedom if freedom > 0 else np.nan, freedom, correlation, pairs))
    return figures


_USE_ROBUST = worded("Use <method='robust'>")


def of_residuals(optimum: Optimum, advice: str = _USE_ROBUST) -> Iterator[str]:
    from scipy import stats

    parts = optimum.series, optimum.likelihoods, scatter(optimum)
    for one, law, (ratio, freedom, correlation, pairs) in zip(*parts, strict=True):
        if law._is_density and ratio > 1.2 and stats.chi2.sf(ratio * freedom, freedom) < 1e-3:
            remedy = worded("<negative_binomial: Fit NegativeBinomial()>") if isinstance(law, Poisson) else advice
            yield (
                f"Overdispersion: the counts{one.label} vary {ratio:.3g} times as much as {type(law).__name__} "
                f"allows, which makes plain intervals too narrow. " + remedy + "."
            )
        exact = isinstance(law, LeastSquares) and optimum.misfit < 1e-10 * np.sum(one.seen**2)
        if correlation * np.sqrt(pairs) > 2 and not exact:
            yield (
                f"The residuals{one.label} are autocorrelated ({correlation:.2f} at lag 1): the model misses "
                f"something, which makes plain intervals too narrow. " + advice + "."
            )


def everything(optimum: Optimum) -> list[str]:
    curved = of_curvature(optimum) if optimum.has_intervals else ()
    first = [*of_misfit(optimum), *of_search(optimum), *of_starts(optimum), *of_bounds(optimum)]
    return [*first, *curved, *of_residuals(optimum)]
