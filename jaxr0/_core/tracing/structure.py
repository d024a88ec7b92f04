"""Reading a user's function: what is always zero, and what varies in time.

Every answer errs on the safe side: an operation that is not recognised is taken to be
non-zero and to depend on all its inputs.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxr0._core.autodiff import is_float
from jaxr0._core.runtime import as_float

from .trigonometry import POLYNOMIALS

ANNOUNCED = "jaxr0_announced"  # tags a value that changes formula only at declared breakpoints
SEARCH = "searchsorted"

_CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call"}
_PRODUCTS = {"mul", "dot_general"}
_REARRANGING = {
    "add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum",
    "dynamic_update_slice", "neg", "pad", "reduce_sum", "reshape", "rev", "scatter", "scatter-add",
    "slice", "split", "squeeze", "stack", "sub", "tile", "transpose", "unstack",
}  # fmt: skip
_ZERO_AT_ZERO = _REARRANGING | {"abs", "expm1", "log1p", "max", "min", "sin", "sqrt", "tanh"}
_ZERO_IF_FIRST_IS = {"div", "dynamic_slice", "gather", "square"}
_ROUNDING = {"ceil", "floor", "round", "sign"}
_GENTLE = _REARRANGING | _PRODUCTS | _ZERO_IF_FIRST_IS | {"cos", "rem", "select_n", "sin"}


class Facts(NamedTuple):
    """What is certain about a value, whatever the parameters."""

    zero: bool = False
    timed: bool = False  # may depend on time
    sliding: bool = False  # ... and not only through a comparison or an index
    sharp: bool = False  # ... and through something that can make a kink or a narrow peak
    pieced: bool = False  # ... or by different formulas at different times


def _trace(fn: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    # A new function each time: JAX would otherwise reuse the trace of one whose closure has changed.
    return jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)


def operation(equation: Any) -> str:
    """A search of a table, as in `jnp.interp`, counts as one operation, however this version of JAX does it."""
    return SEARCH if equation.params.get("name") == SEARCH else equation.primitive.name


def _inner(equation: Any, calls: set[str]) -> Any:
    if operation(equation) in calls:
        return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    return None


def _walk(closed: Any, inputs: Sequence, constant: Callable, apply: Callable, calls: set[str] = _CALLS) -> list:
    """Push values of any kind through a jaxpr, and through the functions that it calls."""
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.constvars, map(constant, getattr(closed, "consts", ())), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))
    read = lambda atom: constant(atom.val) if isinstance(atom, Literal) else values[atom]
    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        inner = _inner(equation, calls)
        results = apply(equation, operands) if inner is None else _walk(inner, operands, constant, apply, calls)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _constant_facts(value: Any) -> Facts:
    return Facts(zero=not isinstance(value, jax.core.Tracer) and not np.any(np.asarray(value)))


def _infer(equation: Any, operands: Sequence[Facts]) -> list[Facts]:
    name = equation.primitive.name
    zeros = [operand.zero for operand in operands]
    if (
        (name in _PRODUCTS and any(zeros))
        or (name in _ZERO_AT_ZERO and all(zeros))
        or (name in _ZERO_IF_FIRST_IS and zeros[0])
        or (name == "select_n" and all(zeros[1:]))
        or (name == "integer_pow" and zeros[0] and equation.params["y"] > 0)
    ):
        return [Facts(zero=True)] * len(equation.outvars)
    timed = any(operand.timed for operand in operands)
    sliding = any(operand.sliding for operand in operands) and name not in _ROUNDING
    gentle = name in _GENTLE and not (name == "div" and operands[1].sliding)
    sharp = any(operand.sharp for operand in operands) or (sliding and not gentle)
    chooses = name in ("cond", "select_n") and operands[0].timed and sliding
    pieced = any(operand.pieced for operand in operands) or chooses
    if name == "name":
        return [operands[0]._replace(pieced=pieced and equation.params["name"] != ANNOUNCED)]
    return [
        Facts(False, timed, sliding, sharp, pieced) if is_float(out.aval.dtype) else Facts(timed=timed)
        for out in equation.outvars
    ]


def facts_in_time(fn: Callable[[Array], Any]) -> Any:
    """The result of `fn(t)`, with `Facts` in place of each array."""
    closed, shapes = _trace(fn, as_float(0))
    facts = _walk(closed, [Facts(timed=True, sliding=True)], _constant_facts, _infer)
    return jax.tree.structure(shapes).unflatten(facts)


def merged(facts: Any) -> Facts:
    """What holds for a whole tree of `Facts`."""
    leaves = jax.tree.leaves(facts, is_leaf=lambda node: isinstance(node, Facts))
    return Facts(
        all(leaf.zero for leaf in leaves),
        any(leaf.timed for leaf in leaves),
        any(leaf.sliding for leaf in leaves),
        any(leaf.sharp for leaf in leaves),
        any(leaf.pieced for leaf in leaves),
    )


def possible_factors(fn: Callable[[dict[str, Array]], Any], like: dict[str, Array]) -> Any:
    """The result of `fn(like)`, with each array replaced by the inputs whose being zero might make it zero."""
    closed, shapes = _trace(fn, like)

    def apply(equation: Any, operands: Sequence[frozenset]) -> list[frozenset]:
        name = equation.primitive.name
        # A difference can stand for any input, as N - I does for S.
        if name in ("sub", "neg") and operands[-1]:
            return [frozenset(like)]
        return [operands[0] if name == "div" else frozenset().union(*operands)] * len(equation.outvars)

    inputs = [frozenset([name]) for name in sorted(like)]
    return jax.tree.structure(shapes).unflatten(_walk(closed, inputs, lambda _: frozenset(), apply))


def bind(equation: Any, operands: Sequence) -> list:
    subfunctions, params = [], equation.primitive.get_bind_params(equation.params)
    if isinstance(params, tuple):
        subfunctions, params = params
    results = equation.primitive.bind(*subfunctions, *operands, **params)
    return list(results) if equation.primitive.multiple_results else [results]


def with_tagged(fn: Callable[..., Any], tag: str, *args: Any) -> tuple[Any, list[Array]]:
    """`fn(*args)`, and the values inside it that `checkpoint_name` gave this tag."""
    tagged = []

    def apply(equation: Any, operands: Sequence) -> list:
        if equation.primitive.name == "name" and equation.params["name"] == tag:
            tagged.append(operands[0])
        return bind(equation, operands)

    return _reinterpret(fn, args, apply, _CALLS), tagged


def with_fast_trigonometry(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, with polynomials in place of sine and cosine."""

    def apply(equation: Any, operands: Sequence) -> list:
        polynomial = POLYNOMIALS.get(equation.primitive.name)
        usable = polynomial is not None and jnp.result_type(operands[0]) == jnp.float64
        return [polynomial(operands[0])] if polynomial and usable else bind(equation, operands)

    return _reinterpret(fn, args, apply, {"jit"})  # custom derivatives stay whole


def _reinterpret(fn: Callable[..., Any], args: tuple, apply: Callable, calls: set[str]) -> Any:
    closed, shapes = _trace(fn, *args)
    return jax.tree.structure(shapes).unflatten(_walk(closed, jax.tree.leaves(args), lambda value: value, apply, calls))
