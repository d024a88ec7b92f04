"""Derivatives of a function of non-negative states, taken from the positive side.

At the disease-free state a guard such as `maximum(I, 0)` or `where(rate > 0, rate, 0)` is exactly at its corner, where
JAX takes half the slope or the wrong one. The function is therefore run with the slope of each value along a direction
into the positive states, and a comparison that ties is decided by that slope: the lexicographic derivative of Nesterov
(2005, Math. Program. 104:669). Values do not change, so zeros stay exact and derivatives of every order follow.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxr0._core.autodiff import is_float, with_chosen

from .structure import _PRODUCTS, SEARCH, _trace, _walk, bind, operation

_COMPARISONS = {"eq": lax.eq, "ne": lax.ne, "lt": lax.lt, "le": lax.le, "gt": lax.gt, "ge": lax.ge}
_CORNERS = {"abs", "clamp", "max", "min", "reduce_max", "reduce_min", "sign", *_COMPARISONS}
_PLAIN_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2"}
_PIECEWISE_LINEAR = _CORNERS | {"broadcast_in_dim", "convert_element_type", "neg", "select_n"}
# These can hide a corner that is not decided here.
_OPAQUE = {"argmax", "argmin", "ceil", "cummax", "cummin", "floor", "round", "scan", "sort", "top_k", "while"}


class _Value(NamedTuple):
    value: Any
    # For a float that depends on the state: its slopes along the uninfected and along the infected compartments, and
    # last as if every product rose. That one decides where a factor is zero, as a rate is out of season.
    slopes: tuple[Array, ...] | None = None
    # For a Boolean or an index: what it becomes just inside the positive states.
    limit: Any = None

    @property
    def inside(self) -> Any:
        return self.value if self.limit is None else self.limit


def _lifted(fn: Callable[..., list], operands: Sequence[_Value]) -> list[_Value]:
    """`fn` of the values, with the slopes and limits that follow from theirs."""
    values, moving = [operand.value for operand in operands], tuple(o.slopes is not None for o in operands)
    results = [_Value(result) for result in fn(*values)]
    if any(moving) and any(is_float(result.value) for result in results):
        fixed = [lax.stop_gradient(value) for value in values]
        along = lambda side: jax.jvp(
            lambda point: fn(*with_chosen(fixed, moving, point)),
            ([value for value, moves in zip(fixed, moving, strict=True) if moves],),
            ([operand.slopes[side] for operand in operands if operand.slopes is not None],),
        )[1]
        slopes = zip(*map(along, range(3)), strict=True)
        results = [r._replace(slopes=s) if is_float(r.value) else r for r, s in zip(results, slopes, strict=True)]
    if any(operand.limit is not None for operand in operands):
        limits = fn(*(operand.inside for operand in operands))
        results = [r if is_float(r.value) else r._replace(limit=v) for r, v in zip(results, limits, strict=True)]
    return results


def _compare(relation: Callable[[Any, Any], Array], a: _Value, b: _Value) -> _Value:
    slope = lambda x, side: 0 if x.slopes is None else x.slopes[side]
    gaps = [slope(a, side) - slope(b, side) for side in range(3)]
    uninfected, infected, dormant = (jnp.abs(gap) > 0 for gap in gaps)  # a slope that is NaN does not count
    lean = jnp.where(uninfected, gaps[0], jnp.where(infected, gaps[1], jnp.where(dormant, gaps[2], 0)))
    plain = relation(a.value, b.value)
    limit = jnp.where(a.value == b.value, relation(lean, jnp.zeros_like(lean)), plain)
    # An empty population stays empty, so `where(N > 0, I / N, 0)` must not divide by it.
    return _Value(jnp.where(~uninfected & infected, limit, plain), limit=limit)


def _select(which: _Value, *cases: _Value) -> _Value:
    def pick(index: Any, *values: Any) -> Array:
        return lax.select_n(index, *jnp.broadcast_arrays(*values))

    if which.limit is not None and is_float(cases[0].value):
        values = [case.value for case in cases]
        is_continuous = pick(which.limit, *values) == pick(which.value, *values)
        which = _Value(jnp.where(is_continuous, which.limit, which.value))
    return _lifted(lambda *values: [pick(*values)], [which, *cases])[0]


def _extreme(sign: int, a: _Value, b: _Value) -> _Value:
    """The larger for the sign 1, and the smaller for -1."""
    return _select(_Value(_compare(lax.ge if sign > 0 else lax.le, a, b).inside | jnp.isnan(a.value)), b, a)


def _extreme_along(axes: tuple[int, ...], sign: int, x: _Value) -> _Value:
    assert x.slopes is not None
    best = jnp.ones(jnp.shape(x.value), bool)
    for key in (x.value, *map(jnp.nan_to_num, x.slopes)):
        key = jnp.where(best, sign * key, -jnp.inf)
        best &= ~(key < jnp.max(key, axes, keepdims=True))
    return _lifted(lambda value: [jnp.sum(jnp.where(best, value, 0), axes) / jnp.sum(best, axes)], [x])[0]


def _at_corner(name: str, params: dict, operands: Sequence[_Value]) -> _Value:
    x = operands[0]
    zero = _Value(jnp.zeros_like(x.value))
    match name:
        case "max" | "min":
            return _extreme(1 if name == "max" else -1, *operands)
        case "clamp":
            low, x, high = (_lifted(lambda v, like: [v + jnp.zeros_like(like)], [o, operands[1]])[0] for o in operands)
            return _extreme(-1, _extreme(1, x, low), high)
        case "abs":
            return _select(_Value(_compare(lax.ge, x, zero).inside), _lifted(lambda v: [-v], [x])[0], x)
        case "sign":
            above, below = (_compare(relation, x, zero).value for relation in (lax.gt, lax.lt))
            return _Value(jnp.where(above, 1, jnp.where(below, -1, lax.sign(x.value))))
        case "reduce_max" | "reduce_min":
            return _extreme_along(params["axes"], 1 if name == "reduce_max" else -1, x)
    return _compare(_COMPARISONS[name], *operands)


def _operations(jaxpr: Any) -> set[str]:
    names = set()
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
        is_call = equation.primitive.name in _PLAIN_CALLS | {"custom_jvp_call"}
        names |= _operations(inner) if is_call else {equation.primitive.name}
    return names


def _run(jaxpr: Any, inputs: Sequence[_Value]) -> list[_Value]:
    def apply(equation: Any, operands: Sequence[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        moves = any(operand.slopes is not None for operand in operands)
        if moves and name in _CORNERS:
            return [_at_corner(name, params, operands)]
        if moves and name == "select_n":
            return [_select(*operands)]
        if moves and name == "cond":
            branches = [_run(branch, operands[1:]) for branch in params["branches"]]
            return [_select(operands[0], *cases) for cases in zip(*branches, strict=True)]
        # The rule of `relu` gives 0 at the corner. Other rules, as of `softplus`, are smoother than their bodies.
        if moves and name == "custom_jvp_call" and _operations(params["call_jaxpr"]) <= _PIECEWISE_LINEAR:
            return _run(params["call_jaxpr"], operands)
        results = _lifted(lambda *values: bind(equation, values), operands)
        if name in _PRODUCTS and (slopes := results[0].slopes) is not None:
            return [results[0]._replace(slopes=(*slopes[:2], jnp.where(slopes[2] == 0, 1, slopes[2])))]
        return results

    return _walk(jaxpr, inputs, _Value, apply, _PLAIN_CALLS)


def has_corners(fn: Callable[[dict[str, Array]], Any], state: dict[str, Array]) -> bool:
    """Whether `fn` compares, clips or rounds anything that depends on the state."""
    found = set()

    def apply(equation: Any, operands: Sequence[bool]) -> list[bool]:
        if any(operands):
            found.add(operation(equation))
        return [any(operands)] * len(equation.outvars)

    _walk(_trace(fn, state)[0], [True] * len(state), lambda _: False, apply, _PLAIN_CALLS)
    return bool(found & (_CORNERS | _OPAQUE | {"cond", "custom_jvp_call", SEARCH}))


def from_positive_side(fn: Callable[[dict[str, Array]], Any], state: dict[str, Array], infected: Sequence[str]) -> Any:
    """`fn(state)`, with the derivatives that it has where the empty compartments have just begun to fill."""
    inputs, offset = [], 0
    for name in sorted(state):  # the order of a dict's leaves
        size = state[name]
        # Unequal, so that differences of compartments have a slope, and whole, so that their sums are exact.
        slope = jnp.asarray(offset + 1 + np.arange(size.size), size.dtype).reshape(size.shape)
        none, offset = jnp.zeros_like(slope), offset + size.size
        inputs.append(_Value(size, (none, slope, none) if name in infected else (slope, none, none)))
    jaxpr, shapes = _trace(fn, state)
    return jax.tree.structure(shapes).unflatten([result.value for result in _run(jaxpr, inputs)])
