"""Record the public interface of a release: `python -m tests.interface.record 0.2.0`.

A record has a line for each name, member, command, flag and choice. What can be called is followed by
its arguments, with `=` after each that has a default. Every record in this folder binds later versions.
"""

import argparse
import dataclasses
import enum
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import jaxr0
from jaxr0._cli.main import main

FOLDER = Path(__file__).parent
PROTOCOLS = ("__call__", "__contains__", "__getitem__", "__iter__", "__len__")


def arguments(function) -> str:
    signature = inspect.signature(function)
    bare = [
        one.replace(annotation=one.empty, default=one.empty if one.default is one.empty else ...)
        for one in signature.parameters.values()
        if one.name != "self"
    ]
    if function in (jaxr0.Fit, jaxr0.LogDensity):  # built by jaxr0 alone, from private parts
        return ""
    return str(inspect.Signature(bare)).replace("Ellipsis", "")


def members(kind: type) -> set[str]:
    """Without those from other packages, which differ between versions of Python."""
    names = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    names |= set(getattr(kind, "__members__", ()))
    for base in kind.__mro__:
        if base.__module__.partition(".")[0] == "jaxr0":
            names |= {*vars(base), *inspect.get_annotations(base)}
            names |= set(re.findall(r"\bself\.(\w+)(?=[\w., ]* = )", inspect.getsource(base)))
    return {name for name in names if not name.startswith("_") or name in PROTOCOLS}


def python_lines(name: str, item) -> Iterator[str]:
    is_called = inspect.isroutine(item) or (inspect.isclass(item) and not issubclass(item, enum.Enum))
    yield name + (arguments(item) if is_called else "")
    if inspect.ismodule(item):
        for member in item.__all__:
            yield from python_lines(f"{name}.{member}", getattr(item, member))
    elif inspect.isclass(item):
        for member in members(item):
            value = getattr(item, member, None)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            yield f"{name}.{member}" + (arguments(value) if is_method else "")


def command_lines(command: str, parser: argparse.ArgumentParser) -> Iterator[str]:
    yield command
    for position, action in enumerate(parser._get_positional_actions(), 1):
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from command_lines(f"{command} {name}", inner)
        else:
            yield f"{command} <argument {position}>"
    for flag, action in parser._option_string_actions.items():
        yield f"{command} {flag}"
        yield from (f"{command} {flag} {choice}" for choice in action.choices or ())


def command_parser() -> argparse.ArgumentParser:
    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit) as parse:
        main([])
    return parse.call_args.args[0]


def interface() -> list[str]:
    version = ["jaxr0.__version__"] if hasattr(jaxr0, "__version__") else []
    return sorted([*python_lines("jaxr0", jaxr0), *version, *command_lines("$ jaxr0", command_parser())])


if __name__ == "__main__":
    (release,) = sys.argv[1:]
    with open(FOLDER / f"{release}.txt", "x", encoding="utf-8") as record:
        print(*interface(), sep="\n", file=record)
