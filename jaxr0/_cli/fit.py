"""`jaxr0 fit`: from a model and a surveillance file to estimates, R0 and a report."""

import argparse
import dataclasses
import math
import warnings
from typing import Any

import numpy as np

import jaxr0
from jaxr0._data.calendars import is_dated, start_of_year
from jaxr0._model.equations import require_model
from jaxr0._model.parameters import members
from jaxr0._plots.seasons import is_annual, period_of

from . import cases, estimates, folder, loading, report, risk, suitability, values
from .flags import LIKELIHOODS
from .messages import attempt, progress, say
from .output import Output, columns_of, records, tabulated


def _bounds(items: list[str]) -> dict[str, Any]:
    """A date stays a date, and an end that is left out is None."""

    def end(text: str, flag: str) -> Any:
        return None if not text else values.date(text, flag) if values.is_date(text) else values.number(text, flag)

    return {
        name: tuple(end(part, f"--free {name}") for part in values.ends(text, f"--free {name}")) if text else None
        for name, text in values.assignments(values.names(items), "--free", bare=True).items()
    }


def _middles(free: dict[str, Any]) -> dict[str, float]:
    is_range = lambda ends: ends and all(isinstance(end, float) and math.isfinite(end) for end in ends)
    return {name: sum(ends) / 2 for name, ends in free.items() if is_range(ends) and ends[0] < ends[1]}


def _likelihood(options: argparse.Namespace, source: Any, settings: dict[str, str]) -> Any:
    """Takes its own fields, such as `reporting`, out of `settings`, unless the model has one of that name."""
    kind, chosen = getattr(jaxr0, LIKELIHOODS[options.likelihood]), {}
    for field in dataclasses.fields(kind):
        is_models = field.name in loading.arguments_of(source) or hasattr(source, field.name)
        for name in [f"likelihood.{field.name}", *([] if is_models else [field.name])]:
            if name in settings:
                chosen[field.name] = values.number(settings.pop(name), f"--set {name}")
    return kind(**chosen)


def _model(source: Any, settings: dict[str, str], free: dict[str, Any], origin: Any) -> Any:
    """Bounds are enough to say where to start: their middle serves if the default is absent or outside them."""
    middles = {name: middle for name, middle in _middles(free).items() if name not in settings}
    absent = {name: repr(middles[name]) for name in loading.required(source) if name in middles}
    model = loading.build(source, settings | absent, origin)
    require_model(model, "fit")
    moved = {}
    for name, value, domain in members(model):
        if name in middles and not domain.is_angle and domain.low < middles[name] < domain.high:
            if value is None:
                moved[name] = middles[name]
            elif hasattr(value, "shape") and not (inside := (free[name][0] <= value) & (value <= free[name][1])).all():
                moved[name] = np.where(inside, value, middles[name])
    return model.replace(**moved)


def _default_free(model: Any) -> Any:
    if not isinstance(free := getattr(model, "free", None), tuple | list | dict):
        raise ValueError(
            f"Say which parameters of {type(model).__name__} to estimate, with --free NAME or --free NAME=LOW:HIGH. "
            f"The choices are: {', '.join([*loading.parameter_values(model), 'reporting', 'background'])}."
        )
    return free


def _fit(options: argparse.Namespace) -> jaxr0.Fit:
    free, settings = _bounds(options.free), values.assignments(options.set, "--set")
    priors = values.assignments(options.priors, "--priors")
    source, counts, origin = loading.find(options), cases.read(options), loading.origin_of(options)
    if origin is None and is_dated(counts.start):
        origin = start_of_year(counts.start[0])
    likelihood = _likelihood(options, source, settings)
    model = _model(source, settings, free, origin)
    if options.introduced:
        risk.introduction(model, options.introduced)  # refused now, rather than after the fit
    free, tied = free or _default_free(model), values.assignments(options.tied, "--tied")
    suitability.check_model(model, counts, [*settings, *free, *tied])
    say(options, f"Fitting {', '.join(free)}. The first run of a model compiles it, which takes a while.")
    with estimates.gathering_warnings(options):
        return jaxr0.fit(
            model,
            counts,
            free=free,
            observe=values.names(options.observe) or None,
            likelihood=likelihood,
            tied=tied,
            priors={name: values.distribution(text, f"--priors {name}") for name, text in priors.items()},
            origin=origin,
            progress=progress(options),
            **loading.given(options, "starts", "seed", "max_iterations"),
            **loading.solver_options(options),
        )


def _risk(result: jaxr0.Fit, options: argparse.Namespace) -> tuple[Any, Output]:
    model, origin = result.model, result.origin
    introduced, times = risk.introduction(model, options.introduced), risk.through_the_year(model, origin)
    if origin is None and is_annual(model):
        warnings.warn(
            "The counts have no dates, so the risk by month takes t = 0 for 1 January. Date them with --first-date.",
            stacklevel=1,
        )
    solver = {name: value for name, value in loading.solver_options(options).items() if name == "solver"}
    return introduced, risk.risks(model, introduced, origin, times, drawn=period_of(model) is not None, **solver)


def run(options: argparse.Namespace) -> Output:
    if options.likelihood == "least-absolute" and (options.forecast or options.method != "wald"):
        raise ValueError("--likelihood least-absolute has no intervals and no forecasts. Use another likelihood.")
    if options.out is not None:
        folder.check(options, report.FILES)
    elif options.introduced:
        raise ValueError("--introduced is for the risk in the report: add --out DIR.")
    result, band, forecast, risks = _fit(options), None, None, None
    draws = {"level": options.level, "seed": options.seed, "progress": progress(options)}
    with estimates.gathering_warnings(options):
        if options.forecast:
            say(options, "Forecasting.")
            forecast = attempt("forecast", lambda: result.forecast(steps=options.forecast, **draws))
        if options.out is not None:
            say(options, "Computing the band and the risk of an outbreak.")
            band = attempt("band", lambda: result.band(**draws))
            risks = attempt("risk of an outbreak", lambda: _risk(result, options))
    say(options, "Computing R0 and the intervals.")
    output = estimates.output_of(result, options, level=options.level, method=options.method)
    if options.out is not None:
        with folder.writing(options, report.FILES) as scratch:
            report.write(scratch, report.Findings(result, output, band, forecast, risks), options)
        say(options, f"Saved the fit, its tables and {options.out / 'report.html'}")
    if forecast is not None:
        table = columns_of(forecast.to_pandas())
        output.text = f"{output.text}\n\nForecast, with {100 * options.level:g}% bands\n{tabulated(table, '  ')}"
        output.data = {**output.data, "forecast": records(table)}
    return dataclasses.replace(output, is_saved=True)
