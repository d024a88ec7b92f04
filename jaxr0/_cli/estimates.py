"""A fit's estimates and R0, with the intervals that were asked for and the reasons to doubt them."""

import argparse
import contextlib
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any

import jaxr0
from jaxr0._core.messages import worded
from jaxr0._inference.report.diagnostics import Diagnostic
from jaxr0._model.calendar import calendar_of
from jaxr0._threshold.reproduction import first_switch
from jaxr0._threshold.solution import before_switch

from . import loading
from .messages import attempt, progress, with_flags
from .output import Output, aligned, records, shown
from .r0 import counted

NOT_CONVERGED = 3  # the exit status
_REMARKS = {"one-sided": "one end is open, or cut at a bound", "flat": "not determined by the counts"}


@contextlib.contextmanager
def gathering_warnings(options: argparse.Namespace) -> Iterator[None]:
    """They are printed under the estimates, so that whoever keeps the one keeps the other."""
    options.shows_warnings = False
    try:
        yield
    finally:
        options.shows_warnings = True


def _r0_name(result: jaxr0.Fit, options: argparse.Namespace) -> str | None:
    """It is the last row, unless it could not be computed."""
    last = str(result.to_pandas().index[-1])
    is_tied = any(item.partition("=")[0].strip() == last for item in getattr(options, "tied", ()))
    return last if last in ("R0", "seasonal_R0") and last not in result.estimates and not is_tied else None


def _table(result: jaxr0.Fit, options: argparse.Namespace, level: float, method: str) -> dict[str, list]:
    frame, rows, r0_name = result.to_pandas(), [], _r0_name(result, options)
    for name, estimate, low, high, status in frame[["estimate", "low", "high", "status"]].itertuples():
        if status and (level, method) != (0.95, "wald"):
            of = jaxr0.r0 if name == r0_name else name
            compute = lambda of=of: result.interval(of, level, method, seed=_seed(options), progress=progress(options))
            found = attempt(f"{method} interval for {name}", compute)
            low, high, status = (math.nan, math.nan, "") if found is None else (*found, found.status)
        rows.append((name, estimate, low, high, level if status else math.nan, method if status else "", status))
    headers = ("name", "estimate", "low", "high", "level", "method", "status")
    return dict(zip(headers, map(list, zip(*rows, strict=True)), strict=True))


def _seed(options: argparse.Namespace) -> int:
    return getattr(options, "seed", 0)


def _span(low: float, high: float) -> str:
    """With digits enough to tell the ends apart."""
    digits = next((digits for digits in range(5, 10) if f"{low:.{digits}g}" != f"{high:.{digits}g}"), 5)
    return f"{low:.{digits}g} to {high:.{digits}g}"


def held_fixed(result: jaxr0.Fit, table: Any) -> str:
    """The counts say nothing for these values, yet R0 rests on them."""
    varied = {name.partition("[")[0].removeprefix("likelihood.") for name in table["name"]}
    # Left at its default, reporting is no parameter, yet it says that every case is counted.
    every = {"reporting": 1} | loading.parameter_values(result.likelihood) | loading.parameter_values(result.model)
    fixed = ", ".join(f"{name} = {shown(value)}" for name, value in every.items() if name not in varied)
    return f"The unit of time is the {result.model.time_unit}." + (f" Held fixed: {fixed}." if fixed else "")


def readable(result: jaxr0.Fit, row: dict[str, Any]) -> tuple[str, str, str, str]:
    """A name, the estimate, its interval and a remark."""
    remarks = [_REMARKS[row["status"]]] if row["status"] in _REMARKS else []
    if row["name"] == "t0" and result.origin is not None:
        remarks.append(str(calendar_of(result.model, result.origin).moments(row["estimate"]).astype("datetime64[D]")))
    interval = _span(row["low"], row["high"]) if row["status"] else ""
    return row["name"], shown(row["estimate"]), interval, "; ".join(remarks)


def facts(result: jaxr0.Fit) -> list[str]:
    """The summary's sentences, without its table and its warnings."""
    return [line for line in result.summary().splitlines() if not line.startswith((" ", "!"))]


def interval_heading(table: Any) -> str:
    row = next((row for row in records(table) if row["status"]), None)
    return "" if row is None else f"{100 * row['level']:g}% interval ({row['method'].replace('wald', 'Wald')})"


def _doubts(result: jaxr0.Fit, options: argparse.Namespace, method: str) -> None:
    for doubt in result.diagnostics():
        warnings.warn(doubt, stacklevel=1)
    advice = with_flags(worded("Use <method={method!r}>.", method=method), options)
    # One cause may be reported with advice on the intervals, and again with advice on the forecast.
    by_cause: dict[str, list[str]] = {}
    for text in options.warnings:
        cause, *rest = re.split(
            r"(?<=\.) ", text.replace(advice, f"The {method} intervals allow for this."), maxsplit=1
        )
        by_cause.setdefault(cause, []).extend(rest)
    options.warnings = [" ".join([cause, *dict.fromkeys(rest)]) for cause, rest in by_cause.items()]


def output_of(result: jaxr0.Fit, options: argparse.Namespace, *, level: float, method: str) -> Output:
    with gathering_warnings(options):
        table = _table(result, options, level, method)
        _doubts(result, options, method)
    coded = [one for one in result.diagnostics() if isinstance(one, Diagnostic)]
    misfits = [with_flags(one, options) for one in coded if one.code == "misfit"]
    options.warnings.sort(key=misfits.__contains__, reverse=True)
    rows, (first, *rest) = records(table), facts(result)
    r0 = rows[-1] if _r0_name(result, options) else None
    flows = counted(result.model) if r0 else ()
    lines = [
        first,
        aligned([("", "estimate", interval_heading(table), ""), *(readable(result, row) for row in rows)], "  "),
        *([f"R0 counts as new infections: {', '.join(flows)}."] if flows else []),
        *([f"R0 is that {before}."] if r0 and (before := before_switch(first_switch(result.model))) else []),
        held_fixed(result, table),
        *rest,
        *(f"! {doubt}" for doubt in options.warnings),
    ]
    data = {
        "model": type(result.model).__name__,
        "likelihood": type(result.likelihood).__name__,
        "converged": bool(result.converged),
        "follows_counts": not misfits,
        "loss": result.loss,
        "aic": result.aic,
        "r0": r0,
        "new_infections": flows,
        "estimates": {row["name"]: row for row in rows if row is not r0},
        "parameters": loading.parameter_values(result.model),
        "likelihood_parameters": loading.parameter_values(result.likelihood),
        "origin": result.origin,
        "time_unit": result.model.time_unit,
        "notes": result.cases.notes,
    }
    return Output("\n".join(lines), data, table, status=0 if result.converged else NOT_CONVERGED)
