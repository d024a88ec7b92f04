"""Telling rows of data from footers, subtotals and remarks, and joining times given in several columns."""

import re

import numpy as np
import pandas as pd

from jaxr0._core.messages import worded

from .cells import distinct, says
from .numerals import as_number, is_missing, is_number
from .request import Request, counted, listed
from .spellings import month_number, spelling
from .tables import Table

_REMARK = re.compile(r"# |(sources?|notes?|quelle|fuente) ?:", re.IGNORECASE)


def _is_time(text: str) -> bool:
    return text[:1].isdigit() and len(text) <= 10 or is_number(text) or bool(spelling(text) or month_number(text))


def keep_data_rows(table: Table, time: tuple[int, ...], count: int, request: Request) -> Table:
    """Drops the rows that have no time, provided that no count of the series goes with them."""
    timed = np.ones(len(table), bool)
    for column in time:
        codes, labels = distinct(table.columns[column])
        timed &= np.array([_is_time(label.lstrip("Ww") if len(label) < 4 else label) for label in labels])[codes]
    final = np.intp(len(table) - 1)
    # A totals row may have added up the day or week numbers too.
    if final and timed[final] and says(_own_words(table, final), "total"):
        timed[final] = not _is_sum(table, timed & (np.arange(len(table)) < final), count, table.text(final, count))
    if timed.all():
        return table
    if not timed.any():
        raise ValueError(
            f"{table.names[time[0]]!r} holds no dates: {table.place(0).lower()} has {table.text(0, time[0])!r}. "
            + worded("Write dates as 2011-03-28, or name another column with <time=>.")
        )
    first, last = table.rows[timed].min(), table.rows[timed].max()
    skipped = {}
    for row in np.flatnonzero(~timed):
        label = " ".join(filter(None, (table.text(row, column) for column in time)))
        value = table.text(row, count)
        outside = not first <= table.rows[row] <= last
        looks_dated = bool(re.match(r"\W*\d+[-/.]\d", label))
        if is_number(value):
            harmless = bool(_REMARK.match(label)) or says(label, "total")
            harmless = harmless or ((outside or not label) and says(_own_words(table, row), "total"))
            harmless = harmless or (outside and not label and _is_sum(table, timed, count, value))
            if not harmless and table.rows[row] > last and label and not re.search(r"[\d#]", label):
                request.doubt(f"{table.place(row)} ({label!r}) has no date, so its count of {value} was left out.")
                continue
        else:
            remark = outside or is_missing(value) or value == table.names[count] or bool(_REMARK.match(label))
            harmless = remark and not looks_dated
        if not harmless:
            raise ValueError(
                f"{table.place(row)} has {label!r} for its time, which is not a date, and {value!r} for its count. "
                "Write the date as 2011-03-28, or remove the row."
            )
        skipped[table.rows[row]] = f"row {table.rows[row]} ({label[:40]!r})"
    if skipped:
        shown = listed(skipped.values(), 5, quote=False)
        request.note(f"Skipped {counted(len(skipped), 'row')} of totals or remarks: {shown}.")
    return table.take(timed)


def _own_words(table: Table, row: np.intp) -> str:
    """The cells that set a row apart from its neighbours, so that a stratum called "all" does not mark a total."""
    near = [other for other in range(max(row - 50, 0), min(row + 50, len(table))) if other != row]
    cells = [table.text(row, column) for column in range(len(table.names))]
    return " ".join(
        text for column, text in enumerate(cells) if all(table.text(other, column) != text for other in near)
    )


def _is_sum(table: Table, timed: np.ndarray, count: int, value: str) -> bool:
    codes, labels = distinct(table.columns[count][timed])
    for decimal in ".,":
        total = np.array([as_number(label, decimal) or 0 for label in labels])[codes].sum()
        if np.isclose(total, as_number(value, decimal) or np.nan, rtol=1e-12):
            return True
    return False


def joined_labels(table: Table, time: tuple[int, ...]) -> tuple[np.ndarray, list[str], str]:
    """Like `distinct` for a year with its week, month or quarter (and day), with the name of the finer column."""
    parts = [distinct(table.columns[column]) for column in time]
    names = [table.names[column] for column in time]
    if len(time) == 1:
        return *parts[0], names[0]
    if len(time) == 2 and len(parts[1][1][0]) == 4 and parts[1][1][0].isdecimal():
        parts, names = parts[::-1], names[::-1]
    codes = np.zeros(len(table), np.int64)
    for part, labels in parts:
        codes = pd.factorize(codes * len(labels) + part)[0]
    joined, previous = [], (0, 0)
    for row in np.unique(codes, return_index=True)[1]:
        texts = [labels[part[row]] for part, labels in parts]
        numbers = [month_number(text) or as_number(text.lstrip("Ww"), ".") for text in texts]
        whole = [int(number) for number in numbers if number is not None and number % 1 == 0]
        if len(whole) < len(texts) or not 1000 <= whole[0] <= 9999 or not all(0 <= n < 100 for n in whole[1:]):
            raise ValueError(
                f"{table.place(row)} has {listed(texts)} for its time. Expected a four-digit year, "
                "then a week, a month, or a month and a day."
            )
        year, number = whole[:2]
        if number == 1 and previous in ((year, 52), (year, 53), (year, 12)) and len(joined) > 1:
            raise ValueError(
                f"{table.place(row)} goes back from {previous[1]} to 1 within {year}, so {names[0]!r} seems to "
                "name a season. Give each row its calendar year."
            )
        previous = year, number
        if len(whole) == 3:
            joined.append(f"{year}-{number:02}-{whole[2]:02}")
        else:
            mark = "M" if month_number(texts[1]) else "Q" if says(names[1], "quarter") else ""
            joined.append(f"{year}Q{number}" if mark == "Q" else f"{year}{mark}{number:02}")
    return codes, joined, names[1]
