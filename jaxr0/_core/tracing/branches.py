"""The choices that a function of time makes: its comparisons, roundings and indices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.autodiff import is_float
from jaxr0._core.runtime import as_float

from .loops import evaluate, is_loop, rerun, scan_parts
from .structure import _ROUNDING, Facts, _infer, _trace, _walk, bind, merged

Known = tuple[Any, Facts]

_LONGEST_UNROLLED = 64  # passes of a user's loop, as over holidays; each adds to the time of compilation


def _untimed(value: Any) -> Known:
    return value, Facts()


def _every_case(equation: Any, operands: Sequence[Known], apply: Callable) -> list[Known]:
    """`lax.cond` as a selection among all its cases."""
    index, chooser = operands[0]
    cases = [_walk(case, operands[1:], _untimed, apply) for case in equation.params["branches"]]
    return [
        (jax.lax.select_n(index, *(value for value, _ in options)), merged([chooser, [f for _, f in options]]))
        for options in zip(*cases, strict=True)
    ]


def _every_pass(equation: Any, operands: Sequence[Known], apply: Callable) -> list[Known]:
    """`lax.scan` as a Python loop."""
    body, order = equation.params["jaxpr"], slice(None, None, -1 if equation.params["reverse"] else 1)
    (constants, carry, arrays), rows = scan_parts(equation, operands), []
    carried = len(carry)
    for index in range(equation.params["length"])[order]:
        sliced = [(values[index], facts) for values, facts in arrays]
        results = _walk(body, [*constants, *carry, *sliced], _untimed, apply)
        carry = results[:carried]
        rows.append(results[carried:])
    columns = zip(*rows[order], strict=True)
    return [*carry, *((jnp.stack([v for v, _ in column]), merged([f for _, f in column])) for column in columns)]


def replay(fn: Callable[[Any], Any], t: Any, run: Callable[[Any, list, list[Facts]], list]) -> Any:
    """`fn(t)`, with `run(equation, operands, facts)` doing each operation that depends on `t`."""

    def apply(equation: Any, operands: Sequence[Known]) -> list[Known]:
        name, values, facts = equation.primitive.name, [v for v, _ in operands], [f for _, f in operands]
        if not any(fact.timed for fact in facts):
            return list(map(_untimed, bind(equation, values)))
        if name == "cond":
            return _every_case(equation, operands, apply)
        if name == "scan" and 0 < equation.params["length"] <= _LONGEST_UNROLLED:
            return _every_pass(equation, operands, apply)
        return list(zip(run(equation, values, facts), _infer(equation, facts), strict=True))

    closed, shapes = _trace(fn, t)
    results = _walk(closed, [(leaf, Facts(timed=True, sliding=True)) for leaf in jax.tree.leaves(t)], _untimed, apply)
    return jax.tree.structure(shapes).unflatten([value for value, _ in results])


def unrolled(fn: Callable[[Array], Any], t: Array) -> Any:
    """`fn(t)`, with its conditions and short loops written out."""
    return replay(fn, t, lambda equation, operands, _: bind(equation, operands))


def _with_branches(fn: Callable[[Any], Any], t: Any) -> tuple[Any, list[Array]]:
    taken = []

    def run(equation: Any, operands: list, _: list[Facts]) -> list:
        name, results = equation.primitive.name, bind(equation, operands)
        if name == "rem":
            taken.append(jnp.round((operands[0] - results[0]) / operands[1]))
        if is_loop(equation):
            taken.append(rerun(equation, operands, _add_branches, (as_float(0), as_float(1)))[1][0])
        taken.extend(result for result in results if name in _ROUNDING or not is_float(result))
        return results

    return replay(fn, t, run), taken


def _add_branches(body: Any, inputs: list, notes: tuple[Array, Array]) -> tuple[list, tuple[Array, Array]]:
    """A loop's branches cannot be listed, so they are summed. Irregular weights keep two changes from cancelling."""
    (total, count), (results, taken) = notes, _with_branches(lambda inputs: evaluate(body, inputs), inputs)
    flat = jnp.concatenate([jnp.zeros(0), *(as_float(branch).ravel() for branch in taken)])
    weights = jnp.round(200 + 100 * jnp.sin(count + jnp.arange(flat.size)))  # whole, so that the sum is exact
    return results, (total + jnp.sum(weights * flat), count + flat.size)


def branches_taken(fn: Callable[[Array], Any], t: Array) -> list[Array]:
    """Every comparison, rounding and index in `fn(t)` that depends on `t`.

    `fn` can only jump at a time where one of these changes.
    """
    return _with_branches(fn, t)[1]


def branches_in_loops(fn: Callable[[Array], Any], t: Array) -> list[Array]:
    """For each loop in `fn(t)` that cannot be written out, a number that changes whenever one of its branches does."""
    sums = []

    def run(equation: Any, operands: list, _: list[Facts]) -> list:
        if is_loop(equation):
            sums.append(rerun(equation, operands, _add_branches, (as_float(0), as_float(1)))[1][0])
        return bind(equation, operands)

    replay(fn, t, run)
    return sums


def with_equalities(fn: Callable[[Array], Any], t: Array, forced: Sequence[Array] = ()) -> tuple[Any, list[Array]]:
    """`fn(t)`, and `a - b` for each test `a == b` in it of a value that slides with `t`.

    Where `forced` is true for such a test, its two sides count as equal.
    """
    gaps, remainders = [], []

    def run(equation: Any, operands: list, facts: list[Facts]) -> list:
        name, results = equation.primitive.name, bind(equation, operands)
        if name == "rem":
            remainders.append(results[0])
        if name not in ("eq", "ne") or not any(fact.sliding for fact in facts):
            return results
        # JAX's own tests: for NaN, and for the sign of a remainder.
        if name == "ne" and any(operands[0] is value for value in (operands[1], *remainders)):
            return results
        gaps.append(operands[0] - operands[1])
        return [jnp.where(forced[len(gaps) - 1], name == "eq", results[0])] if forced else results

    return replay(fn, t, run), gaps
