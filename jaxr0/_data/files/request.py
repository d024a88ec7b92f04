"""The options of one reading, checked, and the notes taken along the way."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

from jaxr0._core.messages import worded

from ..calendars import as_moments

MAX_BYTES = 200_000_000
MAX_ROWS = 5_000_000
MAX_CELLS = 100_000_000

_CHOICES = {
    "cumulative": (False, True),
    "dated": ("start", "end"),
    "calendar": (None, "iso", "mmwr", "excel", "none"),
    "dayfirst": (None, True, False),
    "decimal": (None, ".", ","),
    "blank": ("missing", "zero"),
    "duplicates": (None, "sum"),
    "revisions": (None, "backdate", "missing"),
}
_INTERVALS = ("day", "week", "month", "quarter", "year", "irregular")


Place = Callable[[int], str]  # from the index of a time, the start of a sentence about the first row that holds it


@dataclasses.dataclass
class Request:
    """The options of `read_cases`, with the `notes` taken so far. The `doubts` among those become warnings."""

    time: tuple[str, ...]
    count: str | None
    where: dict[str, list[str]]
    cumulative: bool
    dated: str
    interval: str | float | None
    calendar: str | None
    first_date: Any
    dayfirst: bool | None
    decimal: str | None
    missing: list[str]
    blank: str
    duplicates: str | None
    revisions: str | None
    initial_total: float | None
    sheet: str | None
    encoding: str | None
    notes: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(
                    worded("<{name}> must be one of ", name=name) + f"{listed(choices)}; got {getattr(self, name)!r}."
                )
        if self.interval is not None and self.interval not in _INTERVALS:
            length = _as_float(self.interval)
            if not 0 < length < math.inf:
                raise ValueError(
                    worded("<interval> must be a positive number or one of ")
                    + f"{listed(_INTERVALS)}; got {self.interval!r}."
                )
            self.interval = length
        if self.first_date is not None:
            given, self.first_date = self.first_date, as_moments(self.first_date, "first_date")
            if self.first_date.ndim or self.first_date.dtype != "M8[D]":
                raise ValueError(
                    worded("<first_date> must be one date, such as '2011-03-28'; got {given!r}.", given=given)
                )
        if self.initial_total is not None:
            total = _as_float(self.initial_total)
            if not 0 <= total < math.inf:
                raise ValueError(
                    worded("<initial_total> must be a number, zero or more; got ") + f"{self.initial_total!r}."
                )
            self.initial_total = total
        for name in ("revisions", "initial_total"):
            if getattr(self, name) is not None and not self.cumulative:
                raise ValueError(
                    worded("<{name}> applies to running totals only; pass <cumulative=True> as well.", name=name)
                )
        if self.cumulative and self.blank == "zero":
            raise ValueError(
                worded('<blank="zero"> cannot go with <cumulative=True>: a running total does not return to zero.')
            )

    @property
    def column_names(self) -> list[str]:
        """The columns that the user has named."""
        return [*self.time, *self.where, *([self.count] if self.count else [])]

    def note(self, sentence: str) -> None:
        self.notes.append(sentence)

    def doubt(self, sentence: str) -> None:
        """A note that the user must see without asking: it also becomes a warning."""
        self.notes.append(sentence)
        self.doubts.append(sentence)


def _as_float(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def listed(items: Iterable[Any], limit: int = 20, *, quote: bool = True) -> str:
    items = list(items)
    shown = ", ".join(repr(item) if quote else str(item) for item in items[:limit])
    return shown + (f" and {len(items) - limit} more" if len(items) > limit else "")


def counted(number: Any, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(
            worded("The source is too large: <reader: read_cases> takes ")
            + f"up to {limit:,} {unit}. Save the series you need on its own."
        )
