"""`jaxr0 sensitivity`: elasticities, by parameter or by time of year, and global indices."""

import argparse
from typing import Any

import jaxr0
from jaxr0._core.display import by_group
from jaxr0._plots.style import INK, axes, legend, line_style, plain, time_axis

from . import loading, values
from .messages import mention_wait, progress
from .output import Output, columns_of, records, tabulated
from .quantities import function_of

_BELONGS_TO = {"method": "ranges", "samples": "ranges", "level": "ranges", "seed": "ranges", "intervals": "flows"}


def _range(text: str, flag: str) -> Any:
    if "(" in text:
        return values.distribution(text, flag)
    return tuple(values.number(end, flag) for end in values.ends(text, flag))


def _by_parameter(fn: Any, model: Any, options: argparse.Namespace) -> Output:
    facts = {}
    if options.ranges:
        texts = values.assignments(options.ranges, "--ranges")
        ranges = {name: _range(text, f"--ranges {name}") for name, text in texts.items()}
        indices = jaxr0.derivative_indices if options.method == "derivative" else jaxr0.sobol_indices
        how = loading.given(options, "samples", "level", "seed")
        result = indices(fn, model, ranges, progress=progress(options), **how)
        facts = {name: getattr(result, name) for name in ("mean", "variance", "level", "evaluations")}
    else:
        result = jaxr0.elasticities(fn, model, parameters=values.names(options.parameters) or None)
    table = columns_of(result.to_pandas())
    size = (7, 1.3 + 0.35 * min(len(table["parameter"]), 15))
    return Output(repr(result), facts, table, lambda ax: jaxr0.plot.tornado(result, ax=ax), size)


def _by_time(model: Any, options: argparse.Namespace) -> Output:
    result = jaxr0.seasonal_elasticities(model, values.names(options.flows), **loading.given(options, "intervals"))
    times, lines = result["time"].values, by_group({str(name): result[name].values for name in result.data_vars}, 1)
    label = f"elasticity of R0 per {model.time_unit}"

    def drawing(ax: Any) -> None:
        axes(ax).axhline(0, color=INK, linewidth=0.8)
        for index, (name, line) in enumerate(lines.items()):
            ax.plot(times, line, label=plain(name), **line_style(index))
        time_axis(ax, times, model.time_unit)
        ax.set_ylabel(label)
        legend(ax)

    table = {"time": times, **lines}
    heading = f"The {label}, to each flow at each time. Its integral over the period is the ordinary elasticity."
    return Output(f"{heading}\n{tabulated(table, '  ')}", {"time_unit": model.time_unit}, table, drawing)


def run(options: argparse.Namespace) -> Output:
    for name in loading.given(options, *_BELONGS_TO):
        if not getattr(options, _BELONGS_TO[name]):
            raise ValueError(f"--{name} has no effect without --{_BELONGS_TO[name]}.")
    model = loading.load(options, loading.origin_of(options, options.at))
    fn = function_of(options, model)
    if options.flows and fn is not jaxr0.r0:
        raise ValueError("--flows gives the elasticity of R0 alone: leave out --of.")
    mention_wait(options)
    output = _by_time(model, options) if options.flows else _by_parameter(fn, model, options)
    about = {"model": type(model).__name__, "of": options.of, **output.data}
    output.data = about | {"rows": records(output.table), "parameters": loading.parameter_values(model)}
    return output
