"""Dates, and the model times that stand for them."""

import datetime
import re
from typing import Any

import numpy as np

_CALENDAR_UNITS = {"month": "datetime64[M]", "year": "datetime64[Y]"}
DAYS_IN = {"day": 1, "week": 7}
MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
DAY = np.timedelta64(1, "D")


def is_dated(moments: np.ndarray) -> bool:
    return moments.dtype.kind == "M"


def _wall_clock(value: Any) -> Any:
    if isinstance(value, str) and not re.match(r"\d{4}-\d\d", value):
        raise ValueError(f"{str(value)!r} is not written as 2011-03-28")
    return value.replace(tzinfo=None) if isinstance(value, datetime.datetime) else value


def as_moments(values: Any, name: str) -> np.ndarray:
    """Floats, or dates: whole days if that loses nothing, and seconds otherwise."""
    array = np.array(values)
    if array.dtype.kind == "O" and all(isinstance(value, int | float) for value in array.flat):
        array = array.astype(float)
    if array.dtype.kind in "iuf":
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite; it holds a NaN or an infinity.")
        return array.astype(float)
    try:
        if not is_dated(array):
            array = np.array([_wall_clock(value) for value in array.flat], "datetime64[s]").reshape(array.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be dates or numbers: {error}.") from None
    if np.isnat(array).any():
        raise ValueError(f"{name} has a missing date.")
    days = array.astype("datetime64[D]")
    return days if (days == array).all() else array.astype("datetime64[s]")


def start_of_year(date: np.ndarray) -> np.ndarray:
    return date.astype("datetime64[Y]").astype("datetime64[D]")


def _following(whole: np.ndarray) -> np.ndarray:
    return (whole.astype(np.int64) + 1).astype(whole.dtype)


def _position(dates: np.ndarray, unit: str) -> np.ndarray:
    """Time since 1970, with every calendar month or year lasting 1."""
    whole = dates.astype(_CALENDAR_UNITS[unit])
    first, following = whole.astype("datetime64[D]"), _following(whole).astype("datetime64[D]")
    return whole.astype(float) + (dates - first) / (following - first)


def to_model_time(dates: np.ndarray, origin: np.ndarray, unit: str) -> np.ndarray:
    if unit in DAYS_IN:
        return (dates - origin) / DAY / DAYS_IN[unit]
    return _position(dates, unit) - _position(origin, unit)


def to_dates(times: Any, origin: np.ndarray, unit: str) -> np.ndarray:
    """The inverse of `to_model_time`, to the second."""
    times = np.asarray(times, float)
    if unit in DAYS_IN:
        first, days = origin, times * DAYS_IN[unit]
    else:
        position = times + _position(origin, unit)
        whole = np.floor(position).astype(np.int64).astype(_CALENDAR_UNITS[unit])
        first = whole.astype("datetime64[D]")
        days = (position % 1) * ((_following(whole).astype("datetime64[D]") - first) / DAY)
    return as_moments(first + np.round(days * 86400).astype("timedelta64[s]"), "times")
