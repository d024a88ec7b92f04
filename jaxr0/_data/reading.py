"""Case counts from a file."""

from typing import Any

import numpy as np

from .cases import Cases


def read_cases(
    source: Any,
    *,
    time: str | None = None,
    count: str | None = None,
    where: dict[str, Any] | None = None,
    cumulative: bool = False,
    dated: str = "start",
) -> Cases:
    """Reads a clean CSV file of ISO dates and counts."""
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        table: Any = source
    elif hasattr(source, "read"):
        table = pd.read_csv(source)
    else:
        with open(source, "rb") as file:
            table = pd.read_csv(file)
    for column, value in (where or {}).items():
        table = table[table[column] == value]
    table = table.sort_values(time or table.columns[0])
    dates = np.array(table[time or table.columns[0]].astype(str), "datetime64[D]") + (dated == "end")
    counts = np.array(table[count or table.columns[1]], float)
    months = dates.astype("datetime64[M]")
    if (months == dates).all():
        other = (months + (-1 if dated == "end" else 1)).astype("datetime64[D]")
    else:
        steps = np.diff(dates)
        usual = np.sort(steps)[len(steps) // 2]
        steps = np.where(steps < 1.5 * usual, steps, usual)
        other = dates - np.append(usual, steps) if dated == "end" else dates + np.append(steps, usual)
    if cumulative:
        counts = np.diff(counts, prepend=np.nan if counts[0] else 0)
    return Cases(other, dates, counts) if dated == "end" else Cases(dates, other, counts)
