"""Fields that a user's own `__init__` or `__post_init__` works out from other fields.

A changed copy of a model is made without its constructor, so such a field would keep its old value. Constructors
use NumPy, `math` and `if`, and cannot be traced. The dependence is found by experiment instead: the constructor is
run again with one input nudged at a time, once for each class and form of call.
"""

import contextlib
import contextvars
import copy
import dataclasses
import functools
import inspect
import io
import types
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import numpy as np

# Large steps get past rounding and thresholds, and the small one gets past a constructor's own checks.
_STEPS = (-0.63, 1.7, -1e-9)
# How far to look into functions and other objects for the numbers that they hold.
_DEPTH = 5
# Equinox carries this attribute of an instance through every transformation, though it is not a field.
_SLOT = "__annotations__"

_nudged_field: contextvars.ContextVar[tuple[type, str, float] | None] = contextvars.ContextVar("nudged", default=None)
_found: weakref.WeakKeyDictionary[type, dict[tuple, list[tuple[str, str]]]] = weakref.WeakKeyDictionary()

Snapshot = dict[str, list]


class Derivation(NamedTuple):
    """`field` was worked out from `source`. Both are dotted names."""

    field: str
    source: str
    is_traced: bool = False  # the constructor ran under a transformation, so derivatives pass through it


def derivations(module: Any) -> tuple[Derivation, ...]:
    found = vars(module).get(_SLOT)
    return found if isinstance(found, tuple) else ()


def record(module: eqx.Module, found: tuple[Derivation, ...]) -> None:
    if found:
        vars(module)[_SLOT] = found


def has_own_constructor(kind: type) -> bool:
    # The `__init__` that dataclasses write is compiled inside a function of this name.
    written = getattr(getattr(kind.__init__, "__code__", None), "co_qualname", "").startswith("__create_fn__")
    return hasattr(kind, "__post_init__") or not written


def _is_table(value: Any) -> bool:
    """An array, or a list of numbers, which a model holds as one."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and not hasattr(value, "_fields") and all(isinstance(x, int | float) for x in value)
    return hasattr(value, "__array__") and not isinstance(value, type | jax.core.Tracer) and not _is_key(value)


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key)


def _nudge(value: Any, step: float) -> Any:
    if isinstance(value, bool | str):
        return value + "?" if isinstance(value, str) else not value
    if isinstance(value, int | np.integer):
        return value + (round(value * step) or (1 if step > 0 else -1))
    if isinstance(value, float):
        return value + step * value if value else abs(step)
    if not _is_table(value) or (array := np.asarray(value)).dtype.kind not in "if":
        return value
    # Unevenly, so that shares of a total change too.
    steps = step * np.linspace(1, 0.5, array.size).reshape(array.shape)
    change = np.where(array == 0, abs(steps), steps * array)
    if array.dtype.kind == "i":
        change = (np.sign(change) * np.ceil(abs(change))).astype(array.dtype)
    return type(value)((array + change).tolist()) if isinstance(value, list | tuple) else value + change


def as_assigned(module: eqx.Module, name: str, value: Any) -> Any:
    """What a constructor's assignment stores: the value itself, except in an experiment on that field."""
    match _nudged_field.get():
        case (kind, field, step) if kind is type(module) and field == name:
            return jax.tree.map(lambda leaf: _nudge(leaf, step), value, is_leaf=_is_table)
    return value


def _contents(value: Any, owner: Any, depth: int = _DEPTH) -> list:
    """The numbers and text in a value, including those that a function has captured."""
    if isinstance(value, int | float | str) or _is_table(value):
        return [np.asarray(value).tolist()]
    if not depth or value is owner or isinstance(value, type | types.ModuleType | jax.Array):
        return []
    if isinstance(value, types.FunctionType):
        parts = [*inspect.getclosurevars(value).nonlocals.values(), value.__defaults__]
        if any(part is owner for part in parts):
            parts += [vars(owner).get(name) for name in value.__code__.co_names]
    elif isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    else:
        parts = value if isinstance(value, list | tuple | dict) else getattr(value, "__dict__", ())
    parts = parts.values() if isinstance(parts, dict) else parts
    return [[_contents(part, owner, depth - 1) for part in parts]]


def _dotted(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _snapshot(module: eqx.Module) -> Snapshot:
    fields = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    is_leaf = lambda node: _is_table(node) or (callable(node) and not jax.tree.leaves(node))
    return {_dotted(path): _contents(leaf, module) for path, leaf in jax.tree.leaves_with_path(fields, is_leaf)}


@contextlib.contextmanager
def _unnoticed(field: tuple[type, str, float] | None) -> Iterator[None]:
    """An experiment prints nothing, and leaves NumPy's random numbers where they were."""
    token, random = _nudged_field.set(field), np.random.get_state()
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(io.StringIO()),
            jax.core.eval_context(),
        ):
            yield
    finally:
        _nudged_field.reset(token)
        np.random.set_state(random)


def _experiments(kind: type, build: Callable[[list], Any], names: list[str], inputs: list) -> list[tuple[str, str]]:
    """Pairs of a derived field and its source. `build` makes a `kind` from `inputs`, the leaves of its arguments."""

    def run(inputs: list, field: tuple[type, str, float] | None = None) -> Snapshot | None:
        with contextlib.suppress(Exception), _unnoticed(field):  # a constructor may refuse a nudge in any way
            return _snapshot(build([copy.deepcopy(x) if isinstance(x, np.random.Generator) else x for x in inputs]))

    base, again = run(inputs), run(inputs)
    if base is None or again is None:
        return []
    steady = [name for name in base if repr(base[name]) == repr(again.get(name))]
    changed = lambda other: {name for name in steady if repr(base[name]) != repr(other.get(name))}
    holding = lambda value, snapshot: {name for name in snapshot if snapshot[name] == _contents(value, None)}
    copies = {name for value in inputs for name in holding(value, base)}
    pairs, sources = set(), set()

    for index, (argument, value) in enumerate(zip(names, inputs, strict=True)):
        holders, moved, accepted = holding(value, base), set(), False
        for step in _STEPS:
            nudged = _nudge(value, step)
            if nudged is value or (other := run([*inputs[:index], nudged, *inputs[index + 1 :]])) is not None:
                accepted = True
                if nudged is not value:
                    holders, moved = holders & holding(nudged, other), moved | changed(other)  # pyright: ignore
        if not accepted:  # such as a name that is looked up: whatever is no copy of an argument may depend on it
            holders, moved = holders & {argument}, set(base) - copies
        holders = {argument} if argument in moved else holders & moved if accepted else holders
        pairs |= {(field, source) for source in holders for field in moved - holders}
        sources |= holders

    # The other fields can still be read back from `self`.
    for source in {name.partition(".")[0] for name in base.keys() - sources}:
        for other in filter(None, (run(inputs, (kind, source, step)) for step in _STEPS)):
            pairs |= {(field, source) for field in changed(other) if field.partition(".")[0] != source}
    return sorted(pairs)


def find(kind: type, construct: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> tuple[Derivation, ...]:
    """What `construct(*args, **kwargs)`, the constructor of `kind`, derives."""
    call = inspect.signature(kind).bind(*args, **kwargs)
    call.apply_defaults()
    leaves, structure = jax.tree.flatten_with_path(dict(call.arguments), _is_table)
    names, is_traced = [_dotted(path) for path, _ in leaves], any(isinstance(x, jax.core.Tracer) for _, x in leaves)
    is_unknown = lambda x: isinstance(x, jax.core.Tracer) and eqx.is_inexact_array(x)
    inputs = [np.full(x.shape, 0.5) if is_unknown(x) else x for _, x in leaves]

    def build(inputs: list) -> Any:
        call.arguments.update(structure.unflatten(inputs))
        return construct(*call.args, **call.kwargs)

    def form(x: Any) -> Any:
        if isinstance(x, bool | str):
            return x
        # A zero can hide a dependence, as a factor does.
        return (np.shape(x), bool(np.all(np.asarray(x)))) if isinstance(x, int | float) or _is_table(x) else type(x)

    known, key = _found.setdefault(kind, {}), (*names, *map(form, inputs))
    if key not in known:
        known[key] = _experiments(kind, build, names, inputs)
    return tuple(Derivation(field, source, is_traced) for field, source in known[key])


def guess(module: Any) -> tuple[Derivation, ...]:
    """For a plain Equinox module, whose call was not seen: its fields stand in for the arguments of the same name."""
    kind = type(module)
    if not isinstance(module, eqx.Module) or kind.__module__.startswith("equinox.") or not has_own_constructor(kind):
        return ()
    wanted = inspect.signature(kind).parameters.values()
    held = vars(module)
    # An argument that was not kept is most often a number. If it is not, the experiments find nothing.
    arguments = {one.name: held.get(one.name, 1.0) for one in wanted if one.name in held or one.default is one.empty}
    if any(one.kind not in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY) for one in wanted):
        return ()
    return tuple(one._replace(is_traced=True) for one in find(kind, kind, (), arguments))
