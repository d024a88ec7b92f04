"""Finding the table in a grid of cells: its header, and whether time runs down or across."""

import collections
import dataclasses
import re

import numpy as np

from .cells import as_text, distinct, matches, says
from .numerals import is_missing, is_number
from .request import MAX_ROWS, Request, check_size
from .spellings import month_number, spelling
from .tables import Table

_TOP = 300  # rows searched for the header


def is_value(text: str) -> bool:
    return is_number(text) or spelling(text) is not None or month_number(text) is not None


def find_table(grid: np.ndarray, request: Request, separator: str | None = None) -> Table:
    top = [[as_text(cell) for cell in row] for row in grid[:_TOP]]
    header, across = _header_of_times(top) or (_header_of_names(top, request), ())
    first = 0 if header is None else header + 1
    names = [""] * grid.shape[1] if header is None else top[header]
    body = grid[first:]
    filled = body != ""
    kept = filled.any(axis=1)
    used = [column for column, name in enumerate(names) if name or filled[:, column].any()]
    if not kept.any():
        raise ValueError("The table has no rows of data.")
    rows = np.flatnonzero(kept) + first + 1
    if separator and header is not None:
        _refuse_overflow(body[kept], rows, names, separator)
    table = Table(
        unique_names([names[column] for column in used]),
        [body[kept, column] for column in used],
        rows,
        separator,
        tuple(used.index(column) for column in across if column in used),
    )
    request.note("The table has no header row." if header is None else f"The header is row {header + 1}.")
    return table


def unique_names(names: list[str]) -> list[str]:
    times = collections.Counter(names)
    return [
        f"column {number}" if not name else name if times[name] == 1 else f"{name} (column {number})"
        for number, name in enumerate(names, 1)
    ]


def _refuse_overflow(body: np.ndarray, rows: np.ndarray, names: list[str], separator: str) -> None:
    """An unquoted 1,234 spills into the next cell and would be read as 1."""
    width = 1 + max(column for column, name in enumerate(names) if name)
    for row in np.flatnonzero((body[:, width:] != "").any(axis=1))[:_TOP]:
        cells = [as_text(cell) for cell in body[row]]
        if any(map(is_value, cells[:width])) and any(map(is_number, cells[width:])):
            raise ValueError(
                f"Row {rows[row]} has more cells than the header has names. "
                f"Name every column, and put quotes around any value that holds {separator!r}."
            )


def time_headings(names: list[str]) -> tuple[int, ...]:
    """The columns headed by dates, month names, or a run of years, week codes or date serials."""
    found = [column for column, name in enumerate(names) if spelling(name) or month_number(name)]
    if len(found) < 2:
        found = [column for column, name in enumerate(names) if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", name)]
    if len(found) < 2:
        found = [column for column, name in enumerate(names) if re.fullmatch(r"\d{4,8}", name)]
        steps = np.abs(np.diff([int(names[column]) for column in found]))
        if len(found) < 2 or np.isin(steps, (1, 7, 28, 29, 30, 31)).mean() < 0.6:
            return ()
    # A mistyped date among them or at either end stays in, to be refused by name later.
    first, last = found[0], found[-1]
    while first > 0 and names[first - 1][:1].isdigit():
        first -= 1
    while last + 1 < len(names) and names[last + 1][:1].isdigit():
        last += 1
    return tuple(range(first, last + 1))


def _header_of_times(top: list[list[str]]) -> tuple[int, tuple[int, ...]] | None:
    filled = [(number, row) for number, row in enumerate(top) if any(row)]
    for position, (number, row) in enumerate(filled[:-1]):
        if sum(map(is_value, row)) < 2:
            continue
        across = time_headings(row)
        if not across or any(is_value(cell) for column, cell in enumerate(row) if column not in across):
            return None
        below = [later for _, later in filled[position + 1 : position + 6]]
        # Two dates may be just the period that a report covers, written above a table with dates down it.
        span = slice(None) if len(across) == 2 else slice(across[0], across[-1] + 1)
        if any(spelling(cell) for later in below for cell in later[span]):
            return None
        # Bare numbers could be counts, unless nothing above them could be a header.
        named_above = any(sum(map(bool, earlier)) >= len(across) for _, earlier in filled[:position])
        return None if row[across[0]].isdecimal() and named_above else (number, across)
    return None


def _header_of_names(top: list[list[str]], request: Request) -> int | None:
    """The last row of names above the first full row of values."""
    values = [frozenset(column for column, cell in enumerate(row) if cell and is_value(cell)) for row in top]
    shapes = collections.Counter(shape for shape in reversed(values) if shape)
    if not shapes:
        raise ValueError("The table has no rows of data: no date or number was found in it.")
    usual = max(shapes, key=lambda shape: (len(shape) > 1, shapes[shape]))
    first = next(number for number, shape in enumerate(values) if len(shape & usual) >= min(2, len(usual)))
    if asked := request.column_names:
        for number in reversed(range(first + 1)):
            if all(matches(name, top[number]) for name in asked):
                return number
    above = [number for number in reversed(range(first)) if not values[number] & usual]
    names = {number: [cell for cell in top[number] if not is_missing(cell)] for number in above}
    candidates = [number for number in above if len(names[number]) >= 2 or (names[number] and not top[number][0])]
    if not candidates:
        return None
    # A row of units may lie between the names and the values.
    nearest = candidates[0]
    if nearest - 1 in candidates and len(names[nearest - 1]) >= len(names[nearest]):
        telling = [any(says(name, "date", "time", "count", "week") for name in names[nearest - up]) for up in (0, 1)]
        if telling == [False, True] and len(names[nearest - 1]) >= len(usual):
            return nearest - 1
    return nearest


def unstack(table: Table, request: Request) -> Table:
    """A row for each cell under a time. The last two columns of the result are the time and the count."""
    labels = [column for column in range(len(table.names)) if column not in table.across]
    headings = np.array([re.sub(r" \(column \d+\)$", "", table.names[column]) for column in table.across], object)
    if len(table) > 1 and all(is_missing(table.text(0, column)) for column in range(len(table.names))):
        table = table.take(np.arange(1, len(table)))  # a row of units
    check_size(len(table) * len(headings), MAX_ROWS, "rows")
    request.note(f"Time runs across the columns, from {headings[0]!r} to {headings[-1]!r}.")
    name = (
        "month" if month_number(headings[0]) else "year" if re.fullmatch(r"(18|19|20)\d\d", headings[0]) else "heading"
    )
    rows = np.tile(np.arange(len(table)), len(headings))
    times = np.repeat(headings, len(table))
    counts = np.concatenate([np.asarray(table.columns[column], object) for column in table.across])
    long = dataclasses.replace(
        table,
        names=[*(table.names[column] for column in labels), name, "count"],
        columns=[*(table.columns[column][rows] for column in labels), times, counts],
        rows=table.rows[rows],
        across=(),
        headings=times,
    )
    for column in range(len(labels)):
        if name == "year" and says(long.names[column], "week"):
            # A grid of weeks by years has a cell for week 53 even in years without one.
            (week_of, weeks), (count_of, texts) = distinct(long.columns[column]), distinct(counts)
            empty = np.array([is_missing(text) for text in texts])[count_of]
            return long.take(~(empty & (np.array(weeks)[week_of] == "53")))
    return long
