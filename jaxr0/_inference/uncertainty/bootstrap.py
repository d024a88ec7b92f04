"""The parametric bootstrap: counts simulated from the estimates, and fitted again."""

import warnings

import numpy as np

from jaxr0._core.workers import in_threads, progress_bar
from jaxr0._inference.estimation.multistart import has_converged
from jaxr0._inference.estimation.optimum import Optimum
from jaxr0._inference.observation.expected import with_counts


def refits(optimum: Optimum, draws: int, seed: int, progress: bool | None) -> np.ndarray:
    """The optimum for each simulated data set. All share the fit's compiled loss, and run on every core."""
    optimum.require_intervals()
    if (draws, seed) in optimum.refits:
        return optimum.refits[draws, seed]
    calibration, laws = optimum.calibration, optimum.laws_at(optimum.u)

    def refit(random: np.random.Generator) -> np.ndarray | None:
        counts = [
            np.where(np.isnan(one.cases.counts), np.nan, law._draw(random, mean))
            for one, law, mean in zip(calibration.series, laws, optimum.expected, strict=True)
        ]
        found = calibration.with_observation(with_counts(calibration.objective.observation, counts)).refit(optimum.u)
        return found.best.u if has_converged(found) else None

    with progress_bar(progress, draws, "bootstrap", " fits") as bar:
        ends = [(bar.update(), u)[1] for u in in_threads(refit, np.random.default_rng(seed).spawn(draws))]
    points = [u for u in ends if u is not None]
    if len(points) < draws / 2:
        raise RuntimeError(f"Only {len(points)} of {draws} bootstrap fits converged. Narrow the bounds, or free less.")
    if len(points) < 0.99 * draws:
        message = f"{draws - len(points)} of {draws} bootstrap fits did not converge, so the spread may be too small."
        warnings.warn(message, stacklevel=4)
    optimum.refits[draws, seed] = np.array(points)
    return optimum.refits[draws, seed]
