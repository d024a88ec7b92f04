"""Whether a model suits the counts that it is fitted to."""

import math
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

import jaxr0

from .._data.calendars import is_dated
from .._data.cases import require_time_unit
from .._plots.seasons import YEAR, period_of
from .output import shown

_USUAL_YEARS = (7 / YEAR["day"], 0.5, 1, 2, 3, 4)
_FEWEST_COUNTS = 15  # with fewer, scatter too often looks like a miss
MOST_MISSED = 1 / 3


def check_model(model: Any, cases: jaxr0.Cases, chosen: Collection[str]) -> None:
    """Before the fit. `chosen` are the parameters that the user has set, freed or tied."""
    name, period = type(model).__name__, period_of(model)
    require_time_unit(cases, model.time_unit, name)
    if period and (is_dated(cases.start) or cases.time_unit):
        years = period / YEAR[model.time_unit]
        if not any(math.isclose(years, usual, rel_tol=0.02) for usual in _USUAL_YEARS):
            warnings.warn(
                f"The period of {name} is {period:.3g} {model.time_unit}s, so its seasons are not those of the year. "
                f"For yearly ones, set its period to {YEAR[model.time_unit]:g}, and its rates per {model.time_unit}.",
                stacklevel=1,
            )
    is_built_in = type(model) is getattr(jaxr0.models, name, None)
    if is_built_in and hasattr(model, "population") and "population" not in chosen:
        warnings.warn(
            f"The population is {shown(model.population)}, the default of {name}, and R0 depends on it once many are "
            "infected. Give yours with --set population=N, and set or free reporting unless every case is counted.",
            stacklevel=1,
        )


def share_missed(counts: np.ndarray, expected: np.ndarray) -> float:
    """Of the counts' rise and fall, as distinct from their scatter; 0 if the misses could be scatter too.

    The likelihood cannot tell, since a fitted dispersion takes any miss for noise. Square roots even out the scatter,
    whose variance is then read off the second differences of the misses.
    """
    seen = ~np.isnan(counts)
    if seen.sum() < _FEWEST_COUNTS:
        return 0.0
    roots = np.sqrt(counts[seen] + 1)  # without the 1, zeros would pull the roots of sparse counts down
    misses = roots - np.sqrt(np.maximum(expected[seen], 0) + 1)
    scatter, missed = np.mean(np.diff(misses, 2) ** 2) / 6, np.mean(misses**2)
    if missed <= scatter * (1 + 25 / np.sqrt(seen.sum())) + 1e-9 * np.mean(roots**2):
        return 0.0
    return float((missed - scatter) / max(np.var(roots) - scatter, missed - scatter))


def misfit(result: jaxr0.Fit) -> str | None:
    if (share := share_missed(result.cases.counts, result.predict())) <= MOST_MISSED:
        return None
    return (
        f"The fitted curve does not follow the counts: it misses {share:.0%} of their rise and fall. Do not rely on "
        "these estimates, with intervals of any method. Check the values held fixed, free more, or use another model."
    )
