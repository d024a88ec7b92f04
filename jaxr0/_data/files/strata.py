"""Several rows for one time: explained, or added up on request."""

import numpy as np
import pandas as pd

from jaxr0._core.messages import worded

from .cells import distinct, matches, says
from .numerals import is_missing, is_number
from .request import Request, counted, listed
from .tables import Table

Stratum = tuple[str, np.ndarray, list[str]]  # a column's name, each row's code, and the labels of the codes


def one_count_per_time(
    table: Table, slots: np.ndarray, counts: np.ndarray, used: tuple[int, ...], request: Request
) -> np.ndarray:
    """`slots` numbers the distinct times, and `used` are the columns of the time and the count."""
    sizes = np.bincount(slots)
    if sizes.max() > 1:
        strata = _strata(table, slots, used)
        totals = [found for stratum in strata if (found := _total_among(stratum, slots, counts, request))]
        if totals or request.duplicates is None:
            raise ValueError(_explain(table, slots, used[0], strata, totals, request))
        request.note(
            f"Added up to {sizes.max()} rows for each time"
            f"{f', over {listed(name for name, _, _ in strata)}' if strata else ''}; "
            "a sum with a missing term is missing."
        )
        if (short := (sizes < sizes.max()).sum()) and request.cumulative:
            raise ValueError(
                f"Running totals cannot be added: {table.place(np.argmax(sizes[slots] < sizes.max())).lower()} is one "
                f"of fewer than {sizes.max()} rows for its time. " + worded("Choose one series with <where=>.")
            )
        if short:
            request.doubt(f"At {counted(short, 'time')}, fewer than {sizes.max()} rows were there to add.")
    return np.bincount(slots, counts)


def _strata(table: Table, slots: np.ndarray, used: tuple[int, ...]) -> list[Stratum]:
    """The columns that tell apart the rows of one time, without those that look like measurements."""
    labelled, numeric = [], []
    for column, name in enumerate(table.names):
        if column in used:
            continue
        codes, labels = distinct(table.columns[column])
        if len(pd.unique(slots * len(labels) + codes)) == slots.max() + 1:
            continue
        if not all(is_number(label) or is_missing(label) for label in labels[:1000]):
            labelled.append((name, codes, labels))
        elif len(labels) <= np.bincount(slots).max():
            numeric.append((name, codes, labels))
    return labelled + numeric


def _total_among(stratum: Stratum, slots: np.ndarray, counts: np.ndarray, request: Request) -> tuple[str, str] | None:
    """The column and label of a total: named as one, or nearly always equal to the sum of the rest."""
    name, codes, labels = stratum
    if any(matches(asked, [name]) for asked in request.where):
        return None
    for label in labels[:1000]:
        if says(label, "total"):
            return name, label
    known = np.nan_to_num(counts)
    largest = int(np.argmax(np.bincount(codes, known)))
    own, rest = (np.bincount(slots, known * ((codes == largest) == side)) for side in (True, False))
    equal = np.abs(own - rest)[own > 0] <= 0.02 * own[own > 0]
    return (name, labels[largest]) if len(labels) > 2 and equal.size and equal.mean() >= 0.8 else None


def _explain(
    table: Table, slots: np.ndarray, time: int, strata: list[Stratum], totals: list[tuple[str, str]], request: Request
) -> str:
    rows = np.flatnonzero(slots == slots[np.argmax(np.bincount(slots)[slots] > 1)])
    numbers = listed(table.rows[rows], 5, quote=False)
    message = f"Several rows have the same time: {table.text(rows[0], time)!r} is in rows {numbers}. "
    if not strata:
        return message + worded(
            'No other column tells them apart. Remove the repeats, or add them with <duplicates="sum">.'
        )
    differences = "; ".join(f"{name!r} ({listed(labels, 8)})" for name, _, labels in strata[:5])
    example = {name: values[0] if len(values) == 1 else values for name, values in request.where.items()}
    remaining = rows
    for name, codes, labels in strata:
        present = [labels[code] for code in codes[remaining]]
        if len(set(present)) > 1:
            example[name] = next((label for label in present if (name, label) in totals), present[0])
            remaining = remaining[np.array(present) == example[name]]
    message += f"They differ in {differences}. " + worded(
        "Choose one series, as in <where={example!r}>", example=example
    )
    if not totals:
        return message + worded(', or add them with <duplicates="sum">.')
    return message + (
        f". {totals[0][1]!r} in {totals[0][0]!r} looks like the total of the others, so adding all the rows would "
        + worded('count cases twice; to add some, list them in <where=> and pass <duplicates="sum">.')
    )
