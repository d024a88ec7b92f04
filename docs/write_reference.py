"""Write reference.md from the docstrings: `make reference`."""

import dataclasses
import enum
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxr0

PAGE = Path(__file__).with_name("reference.md")
TOPICS = {
    "_model": "Writing a model",
    "_dynamics": "Simulation",
    "_threshold": "R0",
    "_branching": "Risk",
    "_data": "Counts",
    "_inference": "Fitting",
    "_explore": "Sweeps and sensitivity",
    "_core": "Failures",
}


def prose(docstring: str) -> str:
    """Turns the entries under "Args:" and "Attributes:" into a list."""
    lines, listing = [], False
    for line in inspect.cleandoc(docstring).splitlines():
        if re.fullmatch(r"(Args|Attributes|Returns|Raises):", line):
            listing = line in ("Args:", "Attributes:")
            lines += [f"*{line.replace('Args', 'Arguments')}*", ""] if listing else [f"*{line}*"]
        elif listing and (entry := re.match(r" {4}(\S[^:]*): (.*)", line)):
            lines.append(f"- `{entry[1]}`: {entry[2]}")
        else:
            listing = listing and line.startswith(" ")
            lines.append(f"  {line.strip()}" if listing else line)
    return "\n".join(lines)


def shown(value: Any) -> str:
    if value is dataclasses.MISSING:
        return "..."
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, tuple):
        return f"({', '.join(map(shown, value))})"
    return repr(value) if value is None or isinstance(value, str | int) else f"{type(value).__name__}()"


def call(name: str, item: Any) -> str:
    parts = []
    for parameter in inspect.signature(item).parameters.values():
        if parameter.kind == parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        default = "" if parameter.default is parameter.empty else f"={shown(parameter.default)}"
        parts += [] if parameter.name in ("self", "cls") else [f"{stars}{parameter.name}{default}"]
    return f"{name}({', '.join(parts)})"


def is_result(kind: type) -> bool:
    return hasattr(kind, "to_pandas") and kind is not jaxr0.Cases or kind in (jaxr0.Interval, jaxr0.LogDensity)


def entry(name: str, item: Any) -> Iterator[str]:
    if not item.__doc__:
        raise ValueError(f"{name} is public, so it needs a docstring.")
    yield f"### {name}"
    if not isinstance(item, type) or not (is_result(item) or inspect.isabstract(item) or issubclass(item, enum.Enum)):
        yield f"`{call(name, item)}`"
    yield prose(item.__doc__)
    if isinstance(item, enum.EnumMeta):
        yield ", ".join(f"`{member.name}` ({member.value})" for member in item)
    elif isinstance(item, type):
        fields = {field.name for field in dataclasses.fields(item)} if dataclasses.is_dataclass(item) else ()
        for member in vars(item):
            value = inspect.getattr_static(item, member)
            function = getattr(value, "fget", None) or getattr(item, member, None)
            if member[0] != "_" and member not in fields and callable(function) and function.__doc__:
                head = member if isinstance(value, property) else call(member, function)
                yield f"**`{name}.{head}`**: {prose(function.__doc__)}"


def blocks() -> Iterator[str]:
    yield "# Reference\n\nEvery public name, from its docstring. `make reference` writes this page."
    yield "`jaxr0.__version__` is the version, as a string."
    items = {name: getattr(jaxr0, name) for name in sorted(jaxr0.__all__) if name not in ("models", "plot")}
    for package, title in TOPICS.items():
        yield f"## {title}"
        for name in [name for name, item in items.items() if item.__module__.split(".")[1] == package]:
            yield from entry(name, items.pop(name))
    if items:
        raise ValueError(f"No topic holds {list(items)}.")
    for module, title in (("models", "Built-in models"), ("plot", "Plots")):
        yield f"## {title}"
        for name in sorted(getattr(jaxr0, module).__all__):
            yield from entry(f"{module}.{name}", getattr(getattr(jaxr0, module), name))


def text() -> str:
    return "\n\n".join(blocks()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
