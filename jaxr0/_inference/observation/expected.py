"""The counts in the form that compiled code takes, and their expected values along a given course of the epidemic.

    expected count = reporting × (a flow's total over the interval, or a compartment's size at its start) + background

Series are padded with missing counts to a few standard lengths, so that new data rarely recompiles.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxr0._core.runtime import as_float
from jaxr0._model.calendar import Calendar
from jaxr0._model.equations import State
from jaxr0._model.layout import Shape, as_names, pack
from jaxr0._model.model import Model

from .likelihoods import Likelihood
from .series import Part, Series


class Sizes(NamedTuple):
    """The numbers of intervals between times, and of counts in the longest series."""

    intervals: int
    rows: int


def _standard(size: int) -> int:
    """Rounded up to a multiple of 64, or for a long series by at most a quarter."""
    step = max(64, 1 << max(size.bit_length() - 3, 0))
    return step * math.ceil(size / step)


def _padded(values: np.ndarray, rows: int, filler: Any) -> np.ndarray:
    return np.concatenate([values, np.full((rows - len(values), *values.shape[1:]), filler)])


class PaddedSeries(eqx.Module):
    """The counts of one series, and where each lies among the times of its `Observation`."""

    first: Array  # for each count, the index of the time at which it starts
    owner: Array  # for each interval between times, the count that covers it; out of range if none does
    exposure: Array
    counts: Array  # NaN where missing
    parts: tuple[Part, ...] = eqx.field(static=True)

    def read(self, state: State, incidence: State) -> Array:
        groups, total = self.counts.shape[1:], jnp.zeros(())
        for part in self.parts:
            values = (state if part.is_prevalence else incidence)[part.name]
            values = values[:, *(slice(*ends) for ends in part.ranges)]
            total += values.reshape(len(values), *groups, -1).sum(axis=-1)
        if self.parts[0].is_prevalence:
            return total[self.first]
        return jax.ops.segment_sum(total, self.owner, len(self.counts))


class Observation(eqx.Module):
    """All series of a fit. A flat array has an entry for each of their counts, end to end, padding included."""

    ts: Array  # every time at which a count starts or ends
    series: tuple[PaddedSeries, ...]

    @property
    def counts(self) -> Array:
        """All series, end to end."""
        return pack(one.counts for one in self.series)

    @property
    def flows(self) -> list[str]:
        return [part.name for one in self.series for part in one.parts if not part.is_prevalence]

    def split(self, flat: Any) -> list[Any]:
        """By series, along the first axis."""
        shapes: list[Shape] = [one.counts.shape for one in self.series]
        ends = np.cumsum([0, *map(math.prod, shapes)])
        return [flat[ends[i] : ends[i + 1]].reshape(shape + flat.shape[1:]) for i, shape in enumerate(shapes)]

    def times_for(self, model: Model) -> Array:
        """Nothing happens before the model starts."""
        return self.ts if model.t0 is None else jnp.where(self.ts < model.t0, model.t0, self.ts)

    def read(self, model: Model, state: State, incidence: State) -> Array:
        """What each count would be if every case were counted, from the state at `ts` and the flows between them."""
        if model.t0 is not None:
            hidden = lambda sizes: jnp.where(self.ts >= model.t0, sizes.T, 0).T
            state = state | {name: hidden(state[name]) for name in as_names(model.infected)}
        return pack(one.read(state, incidence) for one in self.series)

    def each(self, likelihoods: Sequence[Likelihood], flat: Array, term: Callable[..., Array]) -> Array:
        """`term(likelihood, series, its part of flat)` for each series, flat again."""
        return pack(map(term, likelihoods, self.series, self.split(flat)))

    def mean(self, likelihoods: Sequence[Likelihood], observed: Array) -> Array:
        """The expected counts, from what `read` gives."""
        return self.each(likelihoods, observed, lambda law, one, part: law._mean(part, one.exposure))

    def _where_seen(self, method: str, likelihoods: Sequence[Likelihood], mean: Array, smoothing: ArrayLike) -> Array:
        def term(likelihood: Likelihood, one: PaddedSeries, mean: Array) -> Array:
            seen = ~jnp.isnan(one.counts)
            terms = getattr(likelihood, method)(jnp.where(seen, mean, 1), jnp.where(seen, one.counts, 1), smoothing)
            return jnp.where(seen, terms, 0)

        return self.each(likelihoods, mean, term)

    def losses(self, likelihoods: Sequence[Likelihood], mean: Array, smoothing: ArrayLike) -> Array:
        """Minus the log-probability of each count given its mean; 0 for a missing one."""
        return self._where_seen("_losses", likelihoods, mean, smoothing)

    def least_curvatures(self, likelihoods: Sequence[Likelihood], mean: Array, smoothing: ArrayLike) -> Array:
        return self._where_seen("_least_curvature", likelihoods, mean, smoothing)


def _edges(series: Sequence[Series], calendar: Calendar) -> tuple[list[np.ndarray], np.ndarray]:
    edges = [one.edges(calendar) for one in series]
    return edges, np.unique(np.concatenate(edges, axis=1))


def sizes_for(series: Sequence[Series], calendar: Calendar) -> Sizes:
    return Sizes(len(_edges(series, calendar)[1]) - 1, max(len(one.cases) for one in series))


def observation_of(series: Sequence[Series], calendar: Calendar, sizes: Sizes | None = None) -> Observation:
    intervals, rows = map(_standard, sizes or sizes_for(series, calendar))
    edges, ts = _edges(series, calendar)
    padded = []
    for one, (start, end) in zip(series, edges, strict=True):
        latest = np.searchsorted(start, ts[:-1], side="right") - 1
        owner = np.where((latest >= 0) & (ts[:-1] < end[latest]), latest, rows)
        placed = PaddedSeries(
            jnp.asarray(_padded(np.searchsorted(ts, start), rows, 0)),
            jnp.asarray(_padded(owner, intervals, rows)),
            as_float(_padded(one.exposure(calendar), rows, 0)),
            as_float(_padded(one.cases.counts, rows, np.nan)),
            one.parts,
        )
        padded.append(placed)
    return Observation(as_float(_padded(ts, intervals + 1, ts[-1])), tuple(padded))


def unpadded(observation: Observation, series: Sequence[Series], flat: Any) -> list[np.ndarray]:
    return [part[: len(one.cases)] for part, one in zip(observation.split(np.asarray(flat)), series, strict=True)]


def with_counts(observation: Observation, counts: Sequence[np.ndarray]) -> Observation:
    pairs = zip(counts, observation.series, strict=True)
    padded = [as_float(_padded(new, len(one.counts), np.nan)) for new, one in pairs]
    return eqx.tree_at(lambda old: [one.counts for one in old.series], observation, padded)
