"""From a model to what each count would be if every case were counted.

Series are padded with missing counts to a few standard lengths, so that new data rarely recompiles.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxr0._core.checks import Check
from jaxr0._core.runtime import as_float, smallest
from jaxr0._dynamics.ode.integrate import Solver
from jaxr0._dynamics.ode.simulate import solve
from jaxr0._model.equations import State
from jaxr0._model.layout import Shape, as_names, pack
from jaxr0._model.model import Model

from .series import Part, Series, model_times


class Sizes(NamedTuple):
    intervals: int
    rows: int


def _standard(size: int) -> int:
    step = max(64, 1 << max(size.bit_length() - 3, 0))
    return step * math.ceil(size / step)


def _padded(values: np.ndarray, rows: int, filler: Any) -> np.ndarray:
    return np.concatenate([values, np.full((rows - len(values), *values.shape[1:]), filler)])


class Gauge(eqx.Module):
    """Reads one series off a simulation."""

    first: Array  # for each count, the index of the time at which it starts
    owner: Array  # for each interval between times, the count that covers it; out of range if none does
    exposure: Array
    counts: Array  # NaN where missing
    parts: tuple[Part, ...] = eqx.field(static=True)

    def __call__(self, state: State, incidence: State) -> Array:
        groups, total = self.counts.shape[1:], jnp.zeros(())
        for part in self.parts:
            values = (state if part.is_prevalence else incidence)[part.name]
            values = values[:, *(slice(*ends) for ends in part.ranges)]
            total += values.reshape(len(values), *groups, -1).sum(axis=-1)
        if self.parts[0].is_prevalence:
            return total[self.first]
        return jax.ops.segment_sum(total, self.owner, len(self.counts))


class Observation(eqx.Module):
    ts: Array
    gauges: tuple[Gauge, ...]

    @property
    def counts(self) -> Array:
        """All series, end to end."""
        return pack(gauge.counts for gauge in self.gauges)

    @property
    def flows(self) -> list[str]:
        return [part.name for gauge in self.gauges for part in gauge.parts if not part.is_prevalence]

    def split(self, flat: Any) -> list[Any]:
        """By series, along the first axis."""
        shapes: list[Shape] = [gauge.counts.shape for gauge in self.gauges]
        ends = np.cumsum([0, *map(math.prod, shapes)])
        return [flat[ends[i] : ends[i + 1]].reshape(shape + flat.shape[1:]) for i, shape in enumerate(shapes)]

    def times_for(self, model: Model) -> Array:
        """Nothing happens before the model starts."""
        return self.ts if model.t0 is None else jnp.where(self.ts < model.t0, model.t0, self.ts)

    def read(self, model: Model, state: State, incidence: State) -> Array:
        if model.t0 is not None:
            hidden = lambda sizes: jnp.where(self.ts >= model.t0, sizes.T, 0).T
            state = state | {name: hidden(state[name]) for name in as_names(model.infected)}
        return pack(gauge(state, incidence) for gauge in self.gauges)

    def __call__(
        self, model: Model, rtol: ArrayLike, solver: Solver, look_for_jumps: bool
    ) -> tuple[Array, list[Check]]:
        state, incidence, checks = solve(
            model, self.times_for(model), rtol, smallest(), solver, flows=self.flows, look_for_jumps=look_for_jumps
        )
        return self.read(model, state, incidence), checks


def _edges(model: Model, series: Sequence[Series], origin: Any) -> tuple[list[np.ndarray], np.ndarray]:
    edges = [model_times(np.stack([one.cases.start, one.cases.end]), origin, model) for one in series]
    return edges, np.unique(np.concatenate(edges, axis=1))


def sizes_for(model: Model, series: Sequence[Series], origin: Any) -> Sizes:
    return Sizes(len(_edges(model, series, origin)[1]) - 1, max(len(one.cases) for one in series))


def observation_of(model: Model, series: Sequence[Series], origin: Any, sizes: Sizes | None = None) -> Observation:
    intervals, rows = map(_standard, sizes or sizes_for(model, series, origin))
    edges, ts = _edges(model, series, origin)
    gauges = []
    for one, (start, end) in zip(series, edges, strict=True):
        latest = np.searchsorted(start, ts[:-1], side="right") - 1
        owner = np.where((latest >= 0) & (ts[:-1] < end[latest]), latest, rows)
        gauge = Gauge(
            jnp.asarray(_padded(np.searchsorted(ts, start), rows, 0)),
            jnp.asarray(_padded(owner, intervals, rows)),
            as_float(_padded(one.exposure(origin, model), rows, 0)),
            as_float(_padded(one.cases.counts, rows, np.nan)),
            one.parts,
        )
        gauges.append(gauge)
    return Observation(as_float(_padded(ts, intervals + 1, ts[-1])), tuple(gauges))


def unpadded(observation: Observation, series: Sequence[Series], flat: Any) -> list[np.ndarray]:
    return [part[: len(one.cases)] for part, one in zip(observation.split(np.asarray(flat)), series, strict=True)]


def with_counts(observation: Observation, counts: Sequence[np.ndarray]) -> Observation:
    pairs = zip(counts, observation.gauges, strict=True)
    padded = [as_float(_padded(new, len(gauge.counts), np.nan)) for new, gauge in pairs]
    return eqx.tree_at(lambda old: [gauge.counts for gauge in old.gauges], observation, padded)
