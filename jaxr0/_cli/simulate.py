"""`jaxr0 simulate`: compartments and flows over time."""

import argparse
import math
from typing import Any

import numpy as np

import jaxr0
from jaxr0._core.names import require_known
from jaxr0._model.equations import require_model
from jaxr0._plots.seasons import YEAR, period_of

from . import loading, values
from .messages import mention_wait, say
from .output import Output, columns_of

_MOST_ROWS = 5_000_000


def _default_step(span: float, unit: str) -> float:
    """One unit if that gives a readable curve, and otherwise a round fraction of it."""
    fewest = 12 if unit == "month" else 20
    return 1.0 if span >= fewest or span == 0 else 10.0 ** math.floor(math.log10(span / 50))


def _times(model: Any, options: argparse.Namespace, origin: np.ndarray | None) -> np.ndarray:
    unit = model.time_unit
    read = lambda text, flag, default: default if text is None else values.model_time(text, flag, origin, unit)
    start = read(options.start, "--from", 0.0 if model.t0 is None else float(model.t0))
    until = read(options.until, "--until", start + math.ceil(period_of(model) or YEAR[unit]))
    if not -math.inf < start <= until < math.inf:
        raise ValueError(f"--until must be finite and not before the start, t = {start:g}; got t = {until:g}.")
    step = _default_step(until - start, unit) if options.step is None else values.number(options.step, "--step")
    if not 0 < step < math.inf:
        raise ValueError(f"--step must be positive; got {options.step}.")
    steps = (until - start) / step
    if steps * (options.runs or 1) > _MOST_ROWS:
        raise ValueError(f"That would be more than {_MOST_ROWS:,} rows. Raise --step, or simulate less.")
    # Rounded, so that three steps of 0.1 print as 0.3. The last step may be short.
    inner = start + step * np.arange(1, math.ceil(steps - 1e-9))
    return np.unique([start, *np.round(inner, 12 - math.ceil(math.log10(step))), until])


def _stochastic(model: Any, ts: np.ndarray, options: argparse.Namespace) -> jaxr0.Trajectory:
    if loading.solver_options(options):
        raise ValueError("--stiff, --rtol and --max-steps do not apply to the stochastic --runs.")
    how = loading.given(options, "method", "max_events")
    return jaxr0.simulate_stochastic(model, ts, key=options.seed or 0, runs=options.runs, **how)


def run(options: argparse.Namespace) -> Output:
    origin = loading.origin_of(options, options.start, options.until if options.start else None)
    model = loading.load(options, origin)
    require_model(model, "simulate")
    if options.runs is None and loading.given(options, "seed", "method", "max_events"):
        raise ValueError("--seed, --method and --max-events apply to stochastic runs: add --runs N.")
    ts = _times(model, options, origin)
    mention_wait(options)
    if options.runs is None:
        result = jaxr0.simulate(model, ts, **loading.solver_options(options))
    else:
        result = _stochastic(model, ts, options)

    frame, names = result.to_pandas(origin=origin), values.names(options.show)
    for name in names:
        require_known(name, [*result.state, *result.incidence], "compartment or flow", "--show")
    if names:
        belongs = lambda column, name: column in (name, f"{name} (flow)") or column.startswith(f"{name}[")
        frame = frame.filter([column for name in dict.fromkeys(names) for column in frame if belongs(column, name)])
    say(options, f"Times are in {model.time_unit}s. A flow is counted from its row's time to the next.")
    about = {"model": type(model).__name__, "time_unit": model.time_unit, "parameters": loading.parameter_values(model)}
    drawing = lambda ax: jaxr0.plot.trajectory(result, names or None, ax=ax, origin=origin)
    return Output(data=about, table=columns_of(frame), drawing=drawing)
