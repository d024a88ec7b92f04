"""`jaxr0 r0`: the periodic R0, beside the time-averaged one and the growth rate."""

import argparse
import math
from collections.abc import Callable
from typing import Any

import jaxr0
from jaxr0._model.layout import layout_of
from jaxr0._plots.seasons import period_of
from jaxr0._threshold.linearisation.preparation import counted_flows
from jaxr0._threshold.reproduction import first_switch
from jaxr0._threshold.solution import before_switch

from . import loading, values
from .messages import attempt, mention_wait
from .output import Output, aligned


def unit_of(model: Any) -> str:
    return getattr(model, "time_unit", "season" if isinstance(model, jaxr0.MatrixModel) else "unit of time")


def counted(model: Any, chosen: Any = None) -> tuple[str, ...]:
    """The flows that R0 takes for new infections."""
    if not isinstance(model, jaxr0.Model):
        return ()
    return counted_flows(layout_of(model), chosen or model.new_infections)


def _unless_it_fails(name: str, compute: Callable[[], Any]) -> float:
    value = attempt(name, compute)
    return math.nan if value is None else float(value)


def _pace(growth: float, unit: str) -> str:
    if not abs(growth) > 0:
        return ""
    return f"per {unit}; {'doubling' if growth > 0 else 'halving'} time {math.log(2) / abs(growth):.3g} {unit}s"


def run(options: argparse.Namespace) -> Output:
    model, tolerance = loading.load(options), loading.solver_options(options)
    choice = {"new_infections": values.names(options.new_infections) or None, **tolerance}
    mention_wait(options)
    r0 = averaged = float(jaxr0.r0(model, **choice))
    is_matrix = isinstance(model, jaxr0.MatrixModel)
    seasonal = is_matrix or period_of(model) is not None
    if is_matrix:
        averaged = math.nan
    elif seasonal:
        averaged = _unless_it_fails("time-averaged R0", lambda: jaxr0.r0(model, method=jaxr0.TimeAveraged(), **choice))
    growth = _unless_it_fails("growth rate", lambda: jaxr0.growth_rate(model, **tolerance))

    unit, flows = unit_of(model), counted(model, choice["new_infections"])
    misleads = (r0 - 1) * (averaged - 1) < 0 and abs(r0 - averaged) > 1e-5
    remark = "on the WRONG side of 1" if misleads else "for comparison only" if seasonal else "the same: no seasons"
    verdict = "at the threshold" if abs(r0 - 1) <= 1e-6 else f"an infection {'can' if r0 > 1 else 'cannot'} invade"
    switch = first_switch(model)
    rows = [
        ("R0", r0, "; ".join(filter(None, ["periodic" * seasonal, before_switch(switch), verdict]))),
        *([] if is_matrix else [("time-averaged R0", averaged, remark)]),
        ("growth rate", growth, _pace(growth, unit).replace("unit of times", "units")),
    ]
    numbers = {"r0": r0, "time_averaged_r0": averaged, "growth_rate": growth}
    name = type(model).__name__
    footer = f"\nCounted as new infections: {', '.join(flows)}" if flows else ""
    return Output(
        f"{name}\n{aligned(rows, '  ')}{footer}",
        {
            "model": name,
            **numbers,
            **({} if switch is None else {"before_switch_at": float(switch)}),
            "time_unit": unit,
            "new_infections": flows,
            "parameters": loading.parameter_values(model),
        },
        {"model": [name], **{key: [value] for key, value in numbers.items()}, "new_infections": [" ".join(flows)]},
    )
