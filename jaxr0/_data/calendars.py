"""Reading dates, or the plain numbers that stand in their place."""

import datetime
import re
from typing import Any

import numpy as np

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
