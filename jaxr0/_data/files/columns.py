"""Which columns hold the times and the counts, and which rows are wanted."""

import numpy as np

from jaxr0._core.messages import worded

from .cells import as_text, distinct, folded, matches, says
from .groups import doubt_headings
from .numerals import as_number, is_number
from .request import Request, listed
from .spellings import month_number, spelling
from .tables import Table

_TIME_WORDS = ("date", "time", "year", "quarter", "month", "week", "day")


def keep_wanted_rows(table: Table, where: dict[str, list[str]], request: Request) -> Table:
    for name, wanted in where.items():
        column = table.find(name, "where")
        codes, labels = distinct(table.columns[column])
        chosen = []
        for value in wanted:
            found = _equal_labels(value, labels)
            if not found:
                raise ValueError(
                    f"No row has {value!r} in {table.names[column]!r}"
                    f"{' and meets the conditions before it' if name != next(iter(where)) else ''}. "
                    f"The values are {listed(labels, 40)}."
                )
            chosen += found
        if "" in labels and "" not in wanted:
            doubt_headings(table, column, request)
        keep = np.isin(codes, chosen)
        shown = " or ".join(repr(labels[index]) for index in chosen)
        request.note(f"Kept {keep.sum()} of {len(table)} rows, where {table.names[column]!r} is {shown}.")
        table = table.take(keep)
    return table


def _equal_labels(value: str, labels: list[str]) -> list[int]:
    key, number = folded(value), as_number(value, ".")
    found = [index for index, label in enumerate(labels) if folded(label) == key]
    if found or number is None:
        return found
    return [index for index, label in enumerate(labels) if as_number(label, ".") == number]


def _mostly(flags: list[bool]) -> bool:
    return bool(flags) and 2 * sum(flags) >= len(flags)


def _names_a_time(name: str) -> bool:
    return says(name, *_TIME_WORDS, "start", "end") and not says(name, "count", "total")


def time_candidates(table: Table) -> list[tuple[int, ...]]:
    """Each candidate is one column, or several that give a time together."""
    samples = {column: table.sample(column) for column in range(len(table.names))}
    names = table.names
    dated = [column for column, sample in samples.items() if _mostly([bool(spelling(text)) for text in sample])]
    numbered = [
        column
        for column, sample in samples.items()
        if column not in dated
        and _names_a_time(names[column])
        and _mostly([is_number(text.lstrip("Ww")) or bool(month_number(text)) for text in sample])
    ]
    year, quarter, month, week, day = (
        [
            column
            for column in numbered
            if says(names[column], unit) and all(len(text) != 6 or not text.isdecimal() for text in samples[column])
        ]
        for unit in ("year", "quarter", "month", "week", "day")
    )
    joined = [(y, m, d) for y in year for m in month for d in day] or [
        (y, part) for y in year for part in week or month or quarter if part != y
    ]
    starts, ends = ([column for column in dated + numbered if says(names[column], side)] for side in ("start", "end"))
    if len(starts) == len(ends) == 1 and starts != ends:
        return [(starts[0], ends[0]), *((column,) for column in dated if column not in starts + ends)]
    candidates = [(column,) for column in dated] + (joined or [(column,) for column in numbered])
    # A date of export is the same on every row, and a year beside a full date adds nothing.
    varying = [found for found in candidates if any(len(set(samples[column])) > 1 for column in found)]
    candidates = varying or candidates
    full = [found for found in candidates if found[0] in dated]
    if len(full) == 1 and (not joined or folded(names[full[0][0]]) == "date" or full[0][0] in starts + ends):
        return full
    return candidates or [(column,) for column in samples if _counts_steps(table, column)]


def _counts_steps(table: Table, column: int) -> bool:
    """Whether numbers under a name that says nothing still advance like a clock."""
    numbers = [as_number(as_text(value), ".") for value in table.columns[column][:50]]
    steps = np.diff([number for number in numbers if number is not None])
    if says(table.names[column], "count") or len(steps) < 2 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    return bool(np.isclose(steps, np.median(steps), rtol=0.15).mean() >= 0.7)


def choose_time(table: Table, request: Request) -> tuple[int, ...]:
    names = request.time
    if len(names) == 1 and not matches(names[0], table.names):
        names = names[0].split("+")
    if len(names) > 3:
        raise ValueError(worded("<time> takes one, two or three columns; got ") + f"{listed(names)}.")
    if names:
        return tuple(table.find(name, "time") for name in names)
    counts = matches(request.count or "", table.names)
    candidates = [found for found in time_candidates(table) if not set(found) & set(counts)]
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise ValueError(
            f"No column of dates was found among {listed(table.names, 40)}. " + worded("Name it with <time=>.")
        )
    spelled = [time_name(table, found) for found in candidates]
    raise ValueError(
        f"Several columns could hold the time: {listed(spelled)}. "
        + worded("Choose one, as in <time={name!r}>.", name=spelled[0])
    )


def time_name(table: Table, time: tuple[int, ...]) -> str:
    return "+".join(table.names[column] for column in time)


def choose_count(table: Table, time: tuple[int, ...], request: Request) -> int:
    if request.count is not None:
        column = table.find(request.count, "count")
        if column in time:
            raise ValueError(f"{table.names[column]!r} cannot be both the time and the count.")
        return column
    taken = {*time, *(table.find(name, "where") for name in request.where)}
    candidates = [
        column
        for column, name in enumerate(table.names)
        if column not in taken
        and (says(name, "count") or any(map(is_number, table.sample(column))))
        and not _labels_rows(table, column)
    ]
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise ValueError(
            f"No column of counts was found among {listed(table.names, 40)}. " + worded("Name it with <count=>.")
        )
    names = [table.names[column] for column in candidates]
    raise ValueError(
        f"Several columns could hold the counts: {listed(names, 40)}. " + worded("Choose one with <count=>.")
    )


def _labels_rows(table: Table, column: int) -> bool:
    """A spare year or week number, or the unnamed row numbers that R and pandas write."""
    name = folded(table.names[column])
    if name in ("column 1", "unnamed: 0"):
        return len(table.names) > 2 and _counts_steps(table, column)
    return name in ("year", "quarter", "month", "week", "day")
