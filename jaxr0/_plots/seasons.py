"""The calendar that a model's period stands for."""

from typing import Any

import numpy as np

from jaxr0._model.calendar import calendar_of

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
YEAR = {"day": 365.25, "week": 365.25 / 7, "month": 12.0, "year": 1.0}
_COMMON_YEAR = "2001-01-01"  # not a leap year
_ANNUAL = 0.005  # the share by which a period may differ from a year: 364 or 366 days will do


def period_of(model: Any) -> float | None:
    period = getattr(model, "period", None)
    return None if period is None else float(period)


def is_annual(model: Any) -> bool:
    period, unit = period_of(model), getattr(model, "time_unit", None)
    return period is not None and unit in YEAR and abs(period / YEAR[unit] - 1) < _ANNUAL


def month_edges(model: Any, origin: Any = None) -> tuple[np.ndarray, list[str]]:
    """The 13 times that bound 12 calendar months, from the one that holds t = 0, and the months' names.

    Without an `origin`, t = 0 is 1 January.
    """
    calendar = calendar_of(model, _COMMON_YEAR if origin is None else origin)
    months = calendar.moments(0.0).astype("datetime64[M]") + np.arange(13)
    edges = calendar.times(months.astype("datetime64[D]"))
    return edges, [MONTHS[month % 12] for month in months[:-1].astype(int)]
