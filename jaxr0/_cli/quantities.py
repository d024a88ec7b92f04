"""From --of to a function of a model."""

import argparse
import inspect
from collections.abc import Callable
from typing import Any

import jaxr0
from jaxr0._core.names import require_known
from jaxr0._model.equations import require_model
from jaxr0._plots.thresholds import time_averaged_r0

from . import loading, values
from .r0 import unit_of
from .risk import introduction


def _from_file(file: str, name: str, options: argparse.Namespace) -> Callable[[Any], Any]:
    if not name:
        raise ValueError(f"--of needs the function's name too, as in {file}:peak.")
    defined = vars(loading.run_file(file, options))
    if not callable(defined.get(name)):
        require_known(name, [key for key, item in defined.items() if inspect.isfunction(item)], "function", file)
    return defined[name]


def function_of(options: argparse.Namespace, model: Any) -> Callable[[Any], Any]:
    name = options.of.lower().replace("-", "_")
    if name in ("outbreak_probability", "risk"):
        introduced, origin = introduction(model, options.introduced), loading.origin_of(options, options.at)
        if origin is not None:
            require_model(model, "A date in --at")
        t = values.model_time(options.at or "0", "--at", origin, unit_of(model))

        def outbreak_probability(model: Any) -> Any:
            return jaxr0.outbreak_probability(model, t, introduced)

        return outbreak_probability
    if options.introduced or options.at is not None:
        raise ValueError("--introduced and --at apply to --of outbreak_probability.")
    if found := loading.file_and_name(options.of):
        return _from_file(*found, options)
    known = {"r0": jaxr0.r0, "time_averaged_r0": time_averaged_r0, "growth_rate": jaxr0.growth_rate}
    require_known(name, [*known, "outbreak_probability", "path.py:function"], "result", "--of")
    return known[name]
