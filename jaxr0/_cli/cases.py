"""`jaxr0 cases`: a surveillance file as start, end and count."""

import argparse
import inspect
import io
import sys

import jaxr0

from . import values
from .messages import say, with_flags
from .output import Output


def _where(items: list[str]) -> dict[str, list[str]]:
    where: dict[str, list[str]] = {}
    for item in items:
        rest, equals, value = item[1:].partition("=")  # a name may begin with =
        if not equals:
            raise ValueError(f"--where needs COLUMN=VALUE; got {item!r}.")
        where.setdefault(item[0] + rest, []).append(value)
    return where


def read(options: argparse.Namespace) -> jaxr0.Cases:
    names = list(inspect.signature(jaxr0.read_cases).parameters)[1:]
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    given["where"] = _where(options.where)
    if options.first_date is not None:
        given["first_date"] = values.date(options.first_date, "--first-date")
    source = io.BytesIO(sys.stdin.buffer.read()) if options.file == "-" else options.file
    cases = jaxr0.read_cases(source, **given)
    notes = [with_flags(note, options) for note in cases.notes]
    if options.start is not None or options.until is not None:
        limit = values.date if cases.start.dtype.kind == "M" else values.number
        ends = {"--from": options.start, "--until": options.until}
        whole, cases = cases, cases.between(*(None if end is None else limit(end, flag) for flag, end in ends.items()))
        notes.append(f"Kept {len(cases)} of the {len(whole)} intervals, from {cases.start[0]} to {cases.end[-1]}.")
    for note in notes:
        if note not in options.warnings:
            say(options, note)
    return jaxr0.Cases(cases.start, cases.end, cases.counts, notes=tuple(notes), time_unit=cases.time_unit)


def run(options: argparse.Namespace) -> Output:
    cases = read(options)
    table = {"start": cases.start, "end": cases.end, "count": cases.counts}
    return Output(table=table, data={"notes": cases.notes})
