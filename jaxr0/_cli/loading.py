"""From MODEL and --set to a model."""

import argparse
import dataclasses
import inspect
import re
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import jaxr0
from jaxr0._core.names import require_known
from jaxr0._model.parameters import is_key, members

from . import values

_KINDS = (jaxr0.Model, jaxr0.LinearSystem, jaxr0.Renewal, jaxr0.MatrixModel)


def file_and_name(text: str) -> tuple[str, str] | None:
    """Of `path.py:name`. The name may be left out."""
    found = re.fullmatch(r"(.*\.py)(?::(\w*))?", text, re.IGNORECASE | re.DOTALL)
    return found and (found[1], found[2] or "")


def run_file(file: str, options: argparse.Namespace) -> types.ModuleType:
    """Once, and from the source, since Python's bytecode cache can miss an edit made within the second."""
    path = Path(file).expanduser().resolve()
    if path in options.user_files:
        return options.user_files[path]
    if not path.is_file():
        raise FileNotFoundError(f"There is no Python file {file}.")
    module = types.ModuleType("jaxr0_model_" + re.sub(r"\W", "_", path.stem))
    module.__file__ = str(path)
    sys.modules[module.__name__] = options.user_files[path] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # last, so that the user's signal.py does not hide Python's
    exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
    return module


def _from_file(file: str, name: str, options: argparse.Namespace) -> Any:
    module = run_file(file, options)
    defined = {key: item for key, item in vars(module).items() if not key.startswith("_")}
    is_class = lambda item: isinstance(item, type) and issubclass(item, _KINDS) and item.__module__ == module.__name__
    choices = [key for key, item in defined.items() if is_class(item) or isinstance(item, _KINDS)]
    if not name and len(choices) != 1:
        example = (
            f"Name one of {', '.join(choices)}, as in {file}:{choices[0]}." if choices else "Define a jaxr0.Model."
        )
        raise ValueError(f"{file} holds {len(choices) or 'no'} models. {example}")
    if name and name not in vars(module):
        require_known(name, choices, "model", file)
    found = vars(module)[name or choices[0]]
    makes_one = issubclass(found, _KINDS) if isinstance(found, type) else inspect.isfunction(found)
    if not (makes_one or isinstance(found, _KINDS)):
        raise TypeError(f"{name} in {file} must be a subclass of jaxr0.Model, a model, or a function that returns one.")
    return found


def find(options: argparse.Namespace) -> Any:
    """A model, or the class or function that makes one."""
    if found := file_and_name(options.model):
        return _from_file(*found, options)
    spelled = lambda name: re.sub("[-_]", "", name).lower()
    for name in jaxr0.models.__all__:
        if spelled(name) == spelled(options.model):
            return getattr(jaxr0.models, name)
    try:
        require_known(options.model, jaxr0.models.__all__, "model", "MODEL")
    except ValueError as error:
        raise ValueError(f"{error} For your own, write path.py:Class.") from None


def arguments_of(source: Any) -> dict[str, Any]:
    """What it takes to make the model, with each default; `inspect.Parameter.empty` stands for none."""
    if isinstance(source, _KINDS):
        return {}
    listed = inspect.signature(source).parameters.values()
    return {one.name: one.default for one in listed if one.kind in (one.KEYWORD_ONLY, one.POSITIONAL_OR_KEYWORD)}


def required(source: Any) -> list[str]:
    return [name for name, default in arguments_of(source).items() if default is inspect.Parameter.empty]


def _static_fields(source: Any) -> list[dataclasses.Field]:
    fields = dataclasses.fields(source) if dataclasses.is_dataclass(source) else ()
    return [field for field in fields if field.metadata.get("static")]


def _value(name: str, text: str, current: Any, is_static: bool) -> Any:
    flag, word = f"--set {name}", text.lower()
    if isinstance(current, bool) or (is_static and word in ("true", "false")):
        require_known(word, ("true", "false"), "value", flag)
        return word == "true"
    if word == "none":
        return None
    if isinstance(current, str):
        return text
    if (is_static or type(current) is int) and re.fullmatch(r"-?\d+", text):
        return int(text)
    if is_static and type(current) is int:
        raise ValueError(f"{flag} needs a whole number; got {text!r}.")
    if is_static and not re.match(r"[-+.\d\[]", text):
        return tuple(values.names([text])) if "," in text else text
    value = values.numbers(text, flag)
    if np.ndim(value) and (isinstance(current, int | float) or getattr(current, "shape", None) == ()):
        raise ValueError(f"{flag} needs one number, with a point as its decimal mark; got {text!r}.")
    return value


def build(source: Any, settings: Mapping[str, str], origin: np.ndarray | None = None) -> Any:
    """What the constructor takes goes through it, so that whatever it derives is up to date."""
    arguments, static = arguments_of(source), {field.name for field in _static_fields(source)}
    if missing := [name for name in required(source) if name not in settings]:
        example = " ".join(f"--set {name}=..." for name in missing)
        raise ValueError(f"{source.__name__} has no default for {', '.join(missing)}. Add {example}")

    def make(unit: str) -> Any:
        def read(name: str, current: Any) -> Any:
            if values.is_date(settings[name]):
                return values.model_time(settings[name], f"--set {name}", origin, unit)
            return _value(name, settings[name], current, name in static)

        keywords = {name: read(name, arguments[name]) for name in settings if name in arguments}
        model = source if isinstance(source, _KINDS) else source(**keywords)
        if not isinstance(model, _KINDS):
            raise TypeError(f"{source.__name__} must return a model; got {type(model).__name__}.")
        current = {name: value for name, value, _ in members(model)}
        current |= {field.name: getattr(model, field.name) for field in _static_fields(model)}
        static.update(field.name for field in _static_fields(model))
        for name in settings:
            require_known(name, arguments | current, "parameter", type(model).__name__)
        return model.replace(**{name: read(name, current[name]) for name in settings if name not in arguments})

    # A date needs the model's time unit, which only the model can tell.
    model = make("day")
    unit = getattr(model, "time_unit", "day")
    return make(unit) if unit != "day" and any(map(values.is_date, settings.values())) else model


def origin_of(options: argparse.Namespace, *times: str | None) -> np.ndarray | None:
    """--origin, or else 1 January of the year of the first date among `times`."""
    if getattr(options, "origin", None) is not None:
        return values.date(options.origin, "--origin")
    dates = [text.strip() for text in times if text is not None and values.is_date(text)]
    return values.date(f"{dates[0][:4]}-01-01", "--origin") if dates else None


def load(options: argparse.Namespace, origin: np.ndarray | None = None) -> Any:
    settings = values.assignments(options.set, "--set")
    return build(find(options), settings, origin)


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the flags that were typed. The library's own defaults serve for the rest."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def solver_options(options: argparse.Namespace) -> dict[str, Any]:
    chosen = given(options, "rtol", "max_steps")
    if getattr(options, "stiff", False):
        import diffrax

        chosen["solver"] = diffrax.Kvaerno5()
    return chosen


def parameter_values(model: Any) -> dict[str, Any]:
    return {
        name: np.asarray(value) for name, value, _ in members(model) if hasattr(value, "shape") and not is_key(value)
    }
