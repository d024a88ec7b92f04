"""Whether a model suits the counts that it is fitted to."""

import math
import warnings
from collections.abc import Collection
from typing import Any

import jaxr0
from jaxr0._data.calendars import is_dated
from jaxr0._plots.seasons import YEAR, period_of

from .output import shown

_USUAL_YEARS = (7 / YEAR["day"], 0.5, 1, 2, 3, 4)


def check_model(model: Any, cases: jaxr0.Cases, chosen: Collection[str]) -> None:
    """Before the fit. `chosen` are the parameters that the user has set, freed or tied."""
    name, period = type(model).__name__, period_of(model)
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
