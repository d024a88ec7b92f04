"""Where a traced function switches formula, as smooth quantities that pass through zero there.

The level of `a < b` or of `maximum(a, b)` is a - b. If a level d(t, p) is zero at the time τ, then
that time moves with a parameter p as dτ/dp = -(∂d/∂p) / (∂d/∂t).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.autodiff import is_float

from .branches import replay
from .structure import _ROUNDING, SEARCH, Facts, _trace, _walk, bind, operation

_COMPARISONS = {"ge", "gt", "le", "lt"}
_ROOTS = {"cbrt", "pow", "sqrt"}


def _from_nearest_knot(equation: Any, operands: Sequence) -> Array | None:
    if len(operands) != 2 or jnp.ndim(operands[0]) != 1 or not jnp.size(operands[0]):
        return None
    knots, index = jnp.asarray(operands[0]), bind(equation, operands)[0]
    below, above = (operands[1] - knots[jnp.clip(index + side, 0, knots.size - 1)] for side in (-1, 0))
    return jnp.where(jnp.abs(below) < jnp.abs(above), below, above)


def _argument(equation: Any, operands: Sequence, facts: Sequence[Facts]) -> Array | None:
    """The number that decides which formula an operation takes, if it has several and that number slides."""
    name, slides = operation(equation), any(fact.sliding for fact in facts)
    if slides and name == SEARCH:
        return _from_nearest_knot(equation, operands)
    if not slides or not is_float(operands[0]):
        return None
    if name in _COMPARISONS or name in ("max", "min"):
        return operands[0] - operands[1]
    if name == "rem":
        return operands[0] / operands[1]
    truncates = name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
    return operands[0] if truncates or name in _ROUNDING or name == "abs" else None


def _level(name: str, argument: Array) -> Array:
    if name in ("ceil", "convert_element_type", "floor", "rem"):
        return jnp.sin(jnp.pi * argument)
    return jnp.cos(jnp.pi * argument) if name == "round" else argument


def levels_of(fn: Callable[[Array], Any], t: Array, searches: bool = False) -> tuple[list[Array], list[Array]]:
    """The levels in `fn(t)` that slide with `t`, and the numbers of which it takes a fractional power.

    The levels of `searches` in tables are zero at every knot, but also change sign halfway between two.
    """
    levels, radicands = [], []

    def run(equation: Any, operands: list, facts: list[Facts]) -> list:
        name = operation(equation)
        if (searches or name != SEARCH) and (argument := _argument(equation, operands, facts)) is not None:
            levels.append(_level(name, argument))
        if name in _ROOTS and facts[0].sliding:
            radicands.append(jnp.where(_is_root(name, operands), operands[0], 1))
        return bind(equation, operands)

    replay(fn, t, run)
    return levels, radicands


def searches_of(fn: Callable[[Array], Any], t: Array) -> tuple[list[Array], list[list[Array]]]:
    """For each search of a table in `fn(t)` that slides with `t`: the index found, and its knots and query."""
    indices, inputs = [], []

    def run(equation: Any, operands: list, facts: list[Facts]) -> list:
        results = bind(equation, operands)
        if operation(equation) == SEARCH and any(fact.sliding for fact in facts):
            indices.append(results[0])
            inputs.append(operands)
        return results

    replay(fn, t, run)
    return indices, inputs


class Choice(NamedTuple):
    argument: Array
    level: Array
    outcome: Array | None  # of a comparison or a rounding. None for `maximum` and its like, which cannot jump


def with_choices(fn: Callable[[Array], Any], y: Array, outcomes: Sequence | None = None) -> tuple[Any, list[Choice]]:
    """`fn(y)`, and its choices that slide with `y`. Given `outcomes`, it makes those choices instead."""
    choices = []

    def run(equation: Any, operands: list, facts: list[Facts]) -> list:
        name, results = operation(equation), bind(equation, operands)
        if (argument := _argument(equation, operands, facts)) is None:
            return results
        can_jump = name not in ("abs", "max", "min", "rem")
        level = jnp.abs(argument) if name == SEARCH else _level(name, argument)
        choices.append(Choice(argument, level, results[0] if can_jump else None))
        return [outcomes[len(choices) - 1]] if outcomes is not None and can_jump else results

    return replay(fn, y, run), choices


def _is_root(name: str, operands: Sequence) -> Any:
    return name != "pow" or operands[1] != jnp.round(operands[1])


def with_level_roots(fn: Callable[..., Any], t: Array, *rest: Any) -> Callable[..., Any] | None:
    """`fn`, in which a root of a function of time has the slope 0 where that function is 0 or less.

    Past the end of Brière's curve JAX's slope is 0 × ∞. None if `fn` takes no such root.
    """
    found = []

    def apply(equation: Any, operands: Sequence[tuple[Any, set]]) -> list:
        name, values, reads = equation.primitive.name, [v for v, _ in operands], set().union(*(r for _, r in operands))
        results = bind(equation, values)
        if name in _ROOTS and operands[0][1] == {"time"} and is_float(values[0]):
            found.append(name)
            ended = ((values[0] == 0) if name == "cbrt" else (values[0] <= 0)) & _is_root(name, values)
            inside = bind(equation, [jnp.where(ended, 1, values[0]), *values[1:]])[0]
            results = [jnp.where(ended, jax.lax.stop_gradient(results[0]), inside)]
        return [(result, reads) for result in results]

    def guarded(t: Array, *rest: Any) -> Any:
        closed, shapes = _trace(fn, t, *rest)
        inputs = [(t, {"time"}), *((leaf, {"state"}) for leaf in jax.tree.leaves(rest))]
        results = _walk(closed, inputs, lambda value: (value, set()), apply, {"jit", "pjit"})
        return jax.tree.structure(shapes).unflatten([value for value, _ in results])

    jax.eval_shape(guarded, t, *rest)
    return guarded if found else None
