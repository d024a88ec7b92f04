"""Running totals to new cases."""

import numpy as np

from jaxr0._core.messages import worded

from .request import Request, counted


def new_cases(
    start: np.ndarray, end: np.ndarray, totals: np.ndarray, request: Request
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each total holds at the end of its row's interval, so a difference covers the time since the last known one."""
    known = np.flatnonzero(~np.isnan(totals))
    initial = request.initial_total
    values = _revise(np.append(initial or 0.0, totals[known]), start[known], request)
    differences = np.diff(values)
    differences[differences < 0] = np.nan
    request.note("Counts are differences of running totals, each of which holds at the end of its row's interval.")

    counts, start = np.full(len(totals), np.nan), start.copy()
    counts[known] = differences
    keep = np.ones(len(totals), bool)
    keep[known[0] : known[-1]] = False
    keep[known] = True
    if initial is not None:
        start[known[0]], keep[: known[0]] = start[0], False
        request.note(f"The total before the first row was given as {initial:.12g}.")
    elif values[1] > 0:
        counts[known[0]] = np.nan
        request.note(
            f"The first total, {values[1]:.12g}, built up over an unknown time, so the first count is missing. "
            + worded("Pass <initial_total=0> if those cases all belong to the first row.")
        )
    if (bridged := start[known[1:]] > end[known[:-1]]).any():
        row = int(np.argmax(bridged))
        request.note(
            f"Where totals are absent or missing, the next difference covers the whole stretch: "
            f"{counted(bridged.sum(), 'longer interval')}, the first from {end[known[row]]} to {end[known[row + 1]]}."
        )
    start[known[1:]] = end[known[:-1]]
    return start[keep], end[keep], counts[keep]


def _revise(values: np.ndarray, start: np.ndarray, request: Request) -> np.ndarray:
    """`values` begins with the total before the first row."""
    if values[0] > values[1:].min():
        given, later = f"{values[0]:.12g}", f"{values[1:].min():.12g}"
        raise ValueError(worded("<initial_total={given}> is above a later total, {later}.", given=given, later=later))
    drops = -np.diff(values)
    falls = np.flatnonzero(drops > 0)
    if not falls.size:
        return values

    def describe(row: int) -> str:
        return f"from {values[row]:.12g} to {values[row + 1]:.12g} at {start[row]}"

    summary = f"The running total falls {counted(len(falls), 'time')}, first {describe(falls[0])}."
    if request.revisions is None:
        raise ValueError(
            summary
            + worded(
                ' Pass <revisions="backdate"> to take the retracted cases off the latest earlier counts, '
                'or <revisions="missing"> to leave those intervals without a count.'
            )
        )
    if request.revisions == "missing":
        request.note(
            f"{summary} Those counts are missing; the others still hold {drops[falls].sum():.12g} retracted cases."
        )
        return values
    # Backdating a yearly restart would erase the whole year. Small totals do halve by honest revision.
    if (restarts := falls[(2 * drops[falls] > values[falls]) & (values[falls] >= 20)]).size:
        raise ValueError(
            f"The running total falls {describe(restarts[0])}, which looks like a restart or a mistake and not a "
            + worded('revision. Correct the row, or pass <revisions="missing">.')
        )
    revised = np.minimum.accumulate(values[::-1])[::-1]
    request.note(f"{summary} Lowered {counted((revised < values).sum(), 'earlier total')} to match the later ones.")
    return revised
