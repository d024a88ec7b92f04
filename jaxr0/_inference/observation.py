"""From a model to the expected value of each count."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.checks import Check
from .._core.names import require_known
from .._core.runtime import as_float, smallest
from .._data.calendars import as_moments, is_dated, start_of_year, to_model_time
from .._data.cases import Cases
from .._dynamics.integrate import Solver
from .._dynamics.simulate import solve
from .._model.layout import as_names, layout_of
from .._model.model import Model


class Observation(eqx.Module):
    """Where counts fall on a model's clock, and what they count."""

    ts: Array
    rows: Array  # for each count, the interval of `ts` that it covers
    names: tuple[str, ...] = eqx.field(static=True)
    is_prevalence: bool = eqx.field(static=True)

    def __call__(
        self, model: Model, rtol: ArrayLike, solver: Solver, look_for_jumps: bool
    ) -> tuple[Array, list[Check]]:
        flows = () if self.is_prevalence else self.names
        state, incidence, checks = solve(
            model, self.ts, rtol, smallest(), solver, flows=flows, look_for_jumps=look_for_jumps
        )
        series = state if self.is_prevalence else incidence
        total = sum(series[name].reshape(len(series[name]), -1).sum(axis=1) for name in self.names)
        return jnp.asarray(total)[self.rows], checks


def origin_for(cases: Cases, origin: Any) -> np.ndarray | None:
    """The date of t = 0, or None if the counts are already on the model's clock."""
    if not is_dated(cases.start):
        if origin is not None:
            raise ValueError("origin applies to dated counts, but these have plain numbers as times.")
        return None
    if origin is None:
        return start_of_year(cases.start[0])
    date = as_moments(origin, "origin")
    if date.ndim or not is_dated(date):
        raise ValueError(f"origin must be one date, such as '2020-01-01'; got {origin!r}.")
    return date


def model_times(moments: np.ndarray, origin: np.ndarray | None, model: Model) -> np.ndarray:
    return moments if origin is None else to_model_time(moments, origin, model.time_unit)


def observation_of(model: Model, cases: Cases, observe: str | Sequence[str] | None, origin: Any) -> Observation:
    layout = layout_of(model)
    flows = [link.name for link in layout.links]
    observe = model.observe if observe is None else observe
    if observe is None or not (names := as_names(observe)):
        raise ValueError(
            f"Say what the counts count, with observe=: a flow of {layout.owner} ({', '.join(flows)}) for new "
            f"cases, or a compartment ({', '.join(layout.compartments)}) for current ones."
        )
    for name in names:
        require_known(name, [*flows, *layout.compartments], "flow or compartment", "observe")
        if name in flows and name in layout.compartments:
            raise ValueError(f"observe={name!r} is both a flow and a compartment of {layout.owner}: rename one.")
    kinds = {name in layout.compartments for name in names}
    if len(kinds) > 1:
        raise ValueError(f"observe adds up flows or compartments, not both; got {names}.")
    start, end = (model_times(moments, origin, model) for moments in (cases.start, cases.end))
    ts = np.union1d(start, end)
    return Observation(as_float(ts), jnp.asarray(np.searchsorted(ts, start)), names, kinds.pop())
