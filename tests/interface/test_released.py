"""A program written against any release still finds the names, arguments and flags that it uses."""

import pytest

import jaxr0
from tests.interface.record import FOLDER, interface

RECORDS = sorted(FOLDER.glob("*.txt"))


def by_name(lines):
    """The arguments of each name, or None if it is not called."""
    parts = (line.removesuffix(")").partition("(") for line in lines)
    return {name: listed.replace(",", "").split() if called else None for name, called, listed in parts}


def ways_to_pass(arguments):
    """For each argument: its position or None, whether it can be named, and whether it can be left out."""
    ways, is_positional = {}, True
    for argument in arguments:
        if argument == "/":
            ways = {name: (position, False, optional) for name, (position, _, optional) in ways.items()}
        elif argument.startswith("**"):
            ways["**"] = None, False, True
        elif argument.startswith("*"):
            ways |= {} if argument == "*" else {"*": (len(ways), False, True)}
            is_positional = False
        else:
            ways[argument.rstrip("=")] = len(ways) if is_positional else None, True, argument.endswith("=")
    return ways


def broken_arguments(old, new):
    for name, (position, named, optional) in old.items():
        if name not in new:
            yield f"has lost {name}"
        elif position not in (None, new[name][0]):
            yield f"has moved {name}"
        elif named and not new[name][1]:
            yield f"takes {name} by position only"
        elif optional and not new[name][2]:
            yield f"has lost the default of {name}"
    yield from (f"needs the new {name}" for name, (*_, optional) in new.items() if name not in old and not optional)


def breaks(released, current):
    old, new, found = by_name(released), by_name(current), []
    for name, arguments in old.items():
        if name not in new:
            found.append(f"{name} is gone")
        elif (arguments is None) != (new[name] is None):
            found.append(f"{name} has changed between a value and a function")
        elif arguments is not None:
            found += [f"{name} {how}" for how in broken_arguments(ways_to_pass(arguments), ways_to_pass(new[name]))]
    return found


def breaks_of_releases():
    current = interface()
    return [one for record in RECORDS for one in breaks(record.read_text(encoding="utf-8").splitlines(), current)]


def test_every_released_name_argument_and_flag_remains():
    assert RECORDS and breaks_of_releases() == []


def test_a_name_a_method_an_argument_and_a_flag_are_missed(monkeypatch):
    monkeypatch.setattr(jaxr0, "__all__", [name for name in jaxr0.__all__ if name != "sweep"])
    monkeypatch.setattr(jaxr0, "Fit", type("Fit", (), {}))
    monkeypatch.setattr(jaxr0, "growth_rate", lambda model: None)
    monkeypatch.setattr("jaxr0._cli.flags.introduced", lambda parser: None)
    assert set(breaks_of_releases()) >= {
        "jaxr0.sweep is gone",
        "jaxr0.Fit.save is gone",
        "jaxr0.growth_rate has lost rtol",
        "$ jaxr0 risk --introduced is gone",
    }


@pytest.mark.parametrize(
    ("now", "complaints"),
    [
        ("f(a, b=, d=, *, e=, c=)", []),
        ("f(a=, b=, c=)", []),
        ("f(a, *, b=, c=)", ["f has moved b"]),
        ("f(a, d=, b=, *, c=)", ["f has moved b"]),
        ("f(a, /, b=, *, c=)", ["f takes a by position only"]),
        ("f(a, b=, *, c)", ["f has lost the default of c"]),
        ("f(a, b=, *, c=, d)", ["f needs the new d"]),
        ("f(a, b=, **others)", ["f has lost c"]),
        ("f", ["f has changed between a value and a function"]),
    ],
)
def test_a_signature_may_grow_but_not_break_a_call(now, complaints):
    assert breaks(["f(a, b=, *, c=)"], [now]) == complaints
