"""A table to one series of counts."""

import re

import numpy as np

from jaxr0._core.messages import worded

from ..calendars import is_dated
from ..cases import Cases
from .cells import folded, matches, says
from .columns import choose_count, choose_time, keep_wanted_rows, time_name
from .cumulative import new_cases
from .groups import fill_years
from .intervals import doubt_stray_rows, explicit_intervals, infer_intervals, note_gaps
from .layout import unstack
from .numbered import unit_named
from .numerals import read_counts
from .request import Request, counted
from .rows import joined_labels, keep_data_rows
from .spellings import month_number, spelling
from .strata import one_count_per_time
from .tables import Table
from .times import Times, read_times

_RATE = re.compile(r"\b(rates?|taux|tasa|tasso|percent\w*)\b|%|(\b(per|pour|pro|por|je|p\.)|/) ?(10+\b|10+k|million)")


def read_series(table: Table, request: Request) -> Cases:
    table, time, count = _select(fill_years(table, request), request)
    table = keep_data_rows(table, time, count, request)
    name = time_name(table, time)
    has_ends = len(time) == 2 and (says(table.names[time[1]], "end") or bool(spelling(table.text(0, time[1]))))
    moments, period, is_numbered = _row_times(table, time[:1] if has_ends else time, request)
    if request.first_date is not None and (has_ends or not is_numbered):
        raise ValueError(
            worded("<first_date> applies to one column of numbered days, weeks or months, which ") + f"{name!r} is not."
        )
    unit = None if is_dated(moments) or request.calendar == "none" else unit_named(name)
    if not is_dated(moments):
        request.note(f"The times are plain numbers, in {f'{unit}s' if unit else 'the time unit of the model'}.")
    if (other_period := np.isnan(moments)).any():
        table, moments = table.take(~other_period), moments[~other_period]
    counts = read_counts(table, count, request)
    moments, first_rows, slots = np.unique(moments, return_index=True, return_inverse=True)
    counts = one_count_per_time(table, slots, counts, (*time, count), request)
    if np.isnan(counts).all():
        raise ValueError(f"Every count in {table.names[count]!r} is missing. " + worded("Check <count=> and <where=>."))

    if has_ends:
        ends, end_period, _ = _row_times(table, time[1:], request)
        if period or end_period or (ends != ends[first_rows][slots]).any():
            raise ValueError(
                worded("<time={name!r}> must give each start one end, both as full dates or numbers.", name=name)
            )
        start, end = explicit_intervals(moments, ends[first_rows], request)
    else:
        start, end = infer_intervals(moments, period, name, request)
    doubt_stray_rows(start, end, request)
    if request.cumulative:
        start, end, counts = new_cases(start, end, counts, request)
    else:
        _doubt_running_totals(table.names[count], counts, request)
    if _RATE.search(folded(table.names[count]).replace("_", " ")):
        request.doubt(f"{table.names[count]!r} seems to hold rates, but a fit takes them for numbers of cases.")
    note_gaps(start, end, request)
    request.note(f"The result is {counted(len(counts), 'interval')} with a total of {np.nansum(counts):.12g}.")
    return Cases(start, end, counts, notes=tuple(dict.fromkeys(request.notes)), time_unit=unit)


def _select(table: Table, request: Request) -> tuple[Table, tuple[int, ...], int]:
    """The wanted rows, with time running down them, and the columns of the time and the count."""
    table = keep_wanted_rows(table, request.where, request)
    if not table.across or (request.time and matches(request.count or "", table.names)):
        time = choose_time(table, request)
        count = choose_count(table, time, request)
        request.note(f"Times are from {time_name(table, time)!r} and counts from {table.names[count]!r}.")
        return table, time, count
    if request.count is not None and 0 not in table.across:
        table = keep_wanted_rows(table, {table.names[0]: [request.count]}, request)
    table = unstack(table, request)
    heading, count = len(table.names) - 2, len(table.names) - 1
    # In a grid of years by months or weeks, the rows give the other half of the time.
    beside = [column for column in range(heading) if _completes(table, column, table.names[heading])]
    if not beside:
        return table, (heading,), count
    return table, (heading, beside[0]) if table.names[heading] == "year" else (beside[0], heading), count


def _completes(table: Table, column: int, heading: str) -> bool:
    if heading == "year":
        return says(table.names[column], "week", "month", "quarter") or bool(month_number(table.text(0, column)))
    return heading == "month" and (says(table.names[column], "year") or table.text(0, column)[:2] in ("19", "20"))


def _row_times(table: Table, time: tuple[int, ...], request: Request) -> Times:
    codes, labels, name = joined_labels(table, time)

    def place(label: int) -> str:
        row = np.argmax(codes == label)
        return f"{table.place(row)} has {' '.join(table.text(row, column) for column in time)!r} for its time"

    times = read_times(labels, name, place, request)
    return times._replace(moments=times.moments[codes])


def _doubt_running_totals(name: str, counts: np.ndarray, request: Request) -> None:
    steps = np.diff(counts[~np.isnan(counts)])
    if says(name, "cumulative"):
        request.doubt(
            f"{name!r} was read as new cases. " + worded("If it holds running totals, pass <cumulative=True>.")
        )
    elif (steps > 0).sum() >= 30 and (steps < 0).sum() <= (steps > 0).sum() / 10:
        request.doubt(worded("The counts hardly ever fall. If they are running totals, pass <cumulative=True>."))
