"""Case counts from a file."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, Literal

import numpy as np

from jaxr0._core.messages import worded

from .cases import Cases

if TYPE_CHECKING:
    import pandas as pd


def read_cases(
    source: "str | os.PathLike[str] | IO[Any] | pd.DataFrame | pd.Series",
    *,
    time: str | Sequence[str] | None = None,
    count: str | None = None,
    where: Mapping[str, Any] | None = None,
    cumulative: bool = False,
    dated: Literal["start", "end"] = "start",
    interval: str | float | None = None,
    calendar: Literal["iso", "mmwr", "excel", "none"] | None = None,
    first_date: Any = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | Sequence[str] = (),
    blank: Literal["missing", "zero"] = "missing",
    duplicates: Literal["sum"] | None = None,
    revisions: Literal["backdate", "missing"] | None = None,
    initial_total: float | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Cases:
    """Reads one series of counts from a CSV, TSV or Excel file, or from a DataFrame.

    Start with no options. What the file leaves open is refused, with the candidates and the option that settles it.
    An absent row is a gap, and a missing count is NaN. The limits are 200 MB and 5 million rows.

    Args:
        source: a path, an open file or a DataFrame. URLs are not fetched.
        time: the column of times. Several columns are a list or joined by "+": "year+week", "year+month",
            "year+month+day" or "start+end".
        count: the column of counts; with dates across the columns, the label of the row.
        where: the rows to keep, as {column: value} or {column: [values]}. "" matches a blank cell.
        cumulative: whether the counts are running totals, each holding at the end of its row's interval. The first
            count is then missing unless its total is zero, and a difference across absent totals spans them.
        dated: whether a row's date is the first or the last day of its interval.
        interval: what one row covers: "day", "week", "month", "quarter", "year", a number (of days, or in the unit of
            plain times), or "irregular" for up to the neighbouring row. Among mixed periods, the kind to keep.
        calendar: what numbers in the time column are: "iso" or "mmwr" weeks, "excel" serial dates, or "none" for plain
            model times.
        first_date: the date of the earliest row, when days, weeks or months are numbered with no year.
        dayfirst: whether 01/02/2011 is 1 February.
        decimal: the decimal mark of the counts; the other mark then groups thousands.
        missing: more marks of a missing count, such as "<5", beside NA, -, X and the like.
        blank: what an empty count means.
        duplicates: "sum" adds the rows that share a time.
        revisions: what to do when a running total falls. "backdate" takes the retracted cases off the latest earlier
            counts, which keeps the final total; "missing" leaves that interval without a count.
        initial_total: the running total before the first row.
        sheet: the name of a workbook's sheet.
        encoding: the text encoding, such as "latin-1".

    Returns:
        The counts in time order. Their `notes` say how the source was read.

    Raises:
        ValueError: if the source is ambiguous, malformed or too large.
    """
    # These load pandas, which importing jaxr0 must not.
    from jaxr0._data.files.cells import as_text
    from jaxr0._data.files.request import Request
    from jaxr0._data.files.series import read_series
    from jaxr0._data.files.sources import load_table

    def texts(values: Any) -> list[str]:
        several = np.iterable(values) and not isinstance(values, str)
        return [as_text(value) for value in (values if several else [values])]

    if not isinstance(where, Mapping | None) or any(not texts(values) for values in (where or {}).values()):
        rule = worded("<where> must map columns to values, as in <where={example}>", example={"region": "North"})
        raise ValueError(rule + f"; got {where!r}.")
    request = Request(
        time=() if time is None else tuple(texts(time)),
        count=None if count is None else as_text(count),
        where={as_text(column): texts(values) for column, values in (where or {}).items()},
        cumulative=cumulative,
        dated=dated,
        interval=interval,
        calendar=calendar,
        first_date=first_date,
        dayfirst=dayfirst,
        decimal=decimal,
        missing=texts(missing),
        blank=blank,
        duplicates=duplicates,
        revisions=revisions,
        initial_total=initial_total,
        sheet=None if sheet is None else as_text(sheet),
        encoding=encoding,
    )
    cases = read_series(load_table(source, request), request)
    for doubt in request.doubts:
        warnings.warn(doubt, stacklevel=2)
    return cases
