"""Years, months and days to dates, with the order of day and month and the century settled by the whole column."""

import datetime

import numpy as np

from jaxr0._core.messages import worded

from .request import Place, Request


def assemble(years: np.ndarray, months: np.ndarray, days: np.ndarray) -> np.ndarray:
    """NaT where there is no such date."""
    month = (12 * (years - 1970) + months - 1).astype("M8[M]")
    dates = month.astype("M8[D]") + (days - 1).astype("m8[D]")
    real = (months >= 1) & (months <= 12) & (dates.astype("M8[M]") == month)
    return np.where(real, dates, np.datetime64("NaT", "D"))


def full_years(years: np.ndarray, request: Request) -> np.ndarray:
    """Counts lie in the past, so a two-digit year is the latest one that is not after next year."""
    short = years < 100
    if not short.any():
        return years
    latest = datetime.date.today().year + 1
    years = np.where(short, latest - (latest - years) % 100, years)
    if np.diff(np.unique(years)).max(initial=0) > 50:
        raise ValueError("The century of the two-digit years is unclear. Write the years with four digits.")
    request.note(f"Two-digit years were read as {years[short].min()} to {years[short].max()}.")
    return years


def calendar_dates(parts: np.ndarray, unordered: np.ndarray, place: Place, request: Request) -> np.ndarray:
    """`parts` has a row of year, month and day for each date; in `unordered` rows the last two may be swapped."""
    written, first, second = parts.T
    if request.dayfirst is None and unordered.all() and len(parts) > 2 and (written < 32).all():
        steps = set(np.abs(np.diff(assemble(2000 + first, second, written))).astype(np.int64).tolist())
        if steps in ({1}, {7}):
            raise ValueError(
                f"{place(0)}, and the year seems to come first. Write the years with four digits, "
                + worded("or pass <dayfirst=True> or <dayfirst=False> if the year comes last.")
            )
    years = full_years(written, request)
    readings = {False: assemble(years, first, second)}
    readings[True] = np.where(unordered, assemble(years, second, first), readings[False])
    dayfirst = request.dayfirst
    if dayfirst is None:
        dayfirst = _settle_order(readings, place)
    dates = readings[dayfirst]
    order = "day first" if dayfirst else "month first"
    if np.isnat(dates).any():
        row = int(np.argmax(np.isnat(dates)))
        how = worded(" when read {order} (<dayfirst={chosen}>)", order=order, chosen=dayfirst) if unordered[row] else ""
        raise ValueError(f"{place(row)}, which is not a date" + how + ".")
    if unordered.any():
        request.note(f"Dates were read {order}.")
    return dates


def _settle_order(readings: dict[bool, np.ndarray], place: Place) -> bool:
    failures = {dayfirst: np.isnat(dates).sum() for dayfirst, dates in readings.items()}
    differing = readings[True] != readings[False]
    if any(failures.values()) or not differing.any():
        return bool(failures[True] <= failures[False])
    # Month after month for over a year; the other reading would be the first twelve days of each January.
    for dayfirst, dates in readings.items():
        months = np.unique(dates.astype("M8[M]"))
        if len(months) > 12 and (dates == dates.astype("M8[M]")).all():
            return dayfirst
    row = int(np.argmax(differing))
    one, other = readings[True][row], readings[False][row]
    raise ValueError(
        f"{place(row)}, and no row shows whether the day or the month comes first. "
        + worded("Pass <dayfirst=True> for {one}, or <dayfirst=False> for {other}.", one=one, other=other)
    )
