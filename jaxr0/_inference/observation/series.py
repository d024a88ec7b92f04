"""The series of counts in a fit: what each counts, and how it scatters."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxr0._core.messages import worded
from jaxr0._core.names import ByName, require_known
from jaxr0._data.calendars import is_dated, start_of_year
from jaxr0._data.cases import Cases, require_time_unit
from jaxr0._model.calendar import Calendar, calendar_of
from jaxr0._model.layout import Layout, Shape, as_names, layout_of
from jaxr0._model.model import Model

from .likelihoods import Likelihood, NegativeBinomial


class Part(NamedTuple):
    """A flow or a compartment, or some of its groups."""

    name: str
    ranges: tuple[tuple[int, int], ...]
    is_prevalence: bool

    @property
    def shape(self) -> Shape:
        return tuple(stop - first for first, stop in self.ranges)


class Series(NamedTuple):
    """One series of counts, with the parts of the model that it counts and the law of its scatter."""

    name: str | None  # None if it was given alone, and not in a dict
    cases: Cases
    observe: tuple[str, ...]
    parts: tuple[Part, ...]
    likelihood: Likelihood

    @property
    def seen(self) -> np.ndarray:
        return self.cases.counts[~np.isnan(self.cases.counts)]

    @property
    def label(self) -> str:
        """Ends a phrase such as "The counts"."""
        return "" if self.name is None else f" of {self.name!r}"

    def edges(self, calendar: Calendar) -> np.ndarray:
        """The model times at which the counts start, and those at which they end."""
        return calendar.times(np.stack([self.cases.start, self.cases.end]))

    def exposure(self, calendar: Calendar) -> np.ndarray:
        """For each count, what a background is multiplied by."""
        start, end = self.edges(calendar)
        lengths = np.ones_like(start) if self.parts[0].is_prevalence else end - start
        return np.broadcast_to(lengths, self.cases.counts.T.shape).T


def as_given(names: Sequence[str | None], values: Sequence[Any]) -> Any:
    """One value for each series, in the form in which the counts came: alone, or in a dict."""
    return values[0] if names[0] is None else ByName("series", dict(zip(map(str, names), values, strict=True)))


def _range(text: str, size: int, whole: str) -> tuple[int, int]:
    try:
        ends = [int(end) if end.strip() else None for end in text.split(":")]
    except ValueError:
        ends = []
    if len(ends) == 1 and ends[0] is not None and -size <= ends[0] < size:
        return ends[0] % size, ends[0] % size + 1
    if len(ends) == 2 and all(abs(end or 0) <= size for end in ends) and (chosen := range(size)[slice(*ends)]):
        return chosen.start, chosen.stop
    raise ValueError(
        worded("<observe={whole!r}>: ", whole=whole)
        + f"{text!r} is not an index or a range within the {size} groups, from 0."
    )


def _part(layout: Layout, text: str) -> Part:
    flows, compartments = {link.name: link.shape for link in layout.links}, layout.shapes_of()
    indexed = None if text in flows | compartments else re.fullmatch(r"(.*)\[(.*)\]", str(text))
    name, indices = (indexed[1], indexed[2].split(",")) if indexed else (text, [])
    require_known(name, [*flows, *compartments], "flow or compartment", worded("<observe>"))
    if name in flows and name in compartments:
        raise ValueError(
            worded("<observe={name!r}> ", name=name)
            + f"is both a flow and a compartment of {layout.owner}: rename one."
        )
    shape = (flows | compartments)[name]
    if len(indices) > len(shape):
        raise ValueError(
            worded("<observe={text!r}> ", text=text) + f"has more indices than {name!r}, of shape {shape}, has axes."
        )
    indices += [":"] * (len(shape) - len(indices))
    ranges = tuple(_range(index, size, text) for index, size in zip(indices, shape, strict=True))
    return Part(name, ranges, name in compartments)


def _one_series(model: Model, name: str | None, cases: Any, observe: Any, likelihood: Any) -> Series:
    if not isinstance(cases, Cases):
        raise TypeError(
            f"fit needs jaxr0.Cases, from read_cases or Cases(start, end, counts); got {type(cases).__name__}."
        )
    if not isinstance(likelihood, Likelihood):
        raise TypeError(f"likelihood must be an object such as jaxr0.Poisson(); got {likelihood!r}.")
    layout = layout_of(model)
    require_time_unit(cases, model.time_unit, layout.owner)
    if observe is None or not (names := as_names(observe)):
        flows = ", ".join(link.name for link in layout.links)
        raise ValueError(
            worded("Say what the counts count, with <observe=>: ") + f"a flow of {layout.owner} ({flows}) for new "
            f"cases, or a compartment ({', '.join(layout.compartments)}) for current ones."
        )
    series = Series(name, cases, names, tuple(_part(layout, text) for text in names), likelihood)
    if len({part.is_prevalence for part in series.parts}) > 1:
        raise ValueError(worded("<observe> adds up flows or compartments, not both; got {names}.", names=names))
    groups, without_ones = cases.counts.shape[1:], lambda shape: [size for size in shape if size != 1]
    for text, part in zip(names, series.parts, strict=True):
        if groups and without_ones(part.shape) != without_ones(groups):
            raise ValueError(
                f"The counts{series.label} have groups of shape {groups}, but {text!r} has the shape {part.shape}."
            )
    if not series.seen.size:
        raise ValueError(f"Every count{series.label} is missing, so there is nothing to fit.")
    likelihood._accept(series.seen)
    return series


def _by_series(given: Any, names: list[str], option: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    for name in given:
        require_known(name, names, "series", option)
    return {name: given.get(name) for name in names}


def series_of(model: Model, cases: Any, observe: Any, likelihood: Any) -> tuple[Series, ...]:
    law = lambda given: NegativeBinomial() if given is None else given
    if not isinstance(cases, Mapping):
        if isinstance(observe, Mapping):
            raise TypeError("observe is a dict, so cases must be one too, with the same keys.")
        return (_one_series(model, None, cases, model.observe if observe is None else observe, law(likelihood)),)
    names = list(cases)
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"A dict of cases needs one or more series, each named by text; got the keys {names}.")
    observed, laws = _by_series(observe, names, "observe"), _by_series(likelihood, names, "likelihood")
    series = tuple(_one_series(model, name, cases[name], observed[name] or name, law(laws[name])) for name in names)
    if len({is_dated(one.cases.start) for one in series}) > 1:
        raise ValueError("Some series have dates and others plain numbers as times. Use one kind for all.")
    if len({one.likelihood._is_density or type(one.likelihood) for one in series}) > 1:
        raise ValueError(
            worded("LeastSquares and LeastAbsolute cannot be added to another kind of loss. Use <normal: Normal>.")
        )
    return series


def calendar_for(model: Model, series: Sequence[Series], origin: Any) -> Calendar:
    """Unless `origin` is given, dated counts put t = 0 on 1 January of their first year."""
    if not is_dated(series[0].cases.start):
        if origin is not None:
            raise ValueError(worded("<origin> applies to dated counts, but these have plain numbers as times."))
    elif origin is None:
        origin = start_of_year(min(one.cases.start[0] for one in series))
    return calendar_of(model, origin)
