"""Functions as pytrees, so that derivative rules see every array that they read."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from jaxr0._core.runtime import as_float

_NARROW = (jnp.float32, jnp.float16, jnp.bfloat16)


class Closed(eqx.Module):
    """`fn`, traced once at arguments like `args`. Its leaves are the arrays that its result needs."""

    captured: list[Array]
    jaxpr: Any = eqx.field(static=True)
    result_structure: Any = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any], *args: Any):
        traced, result = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)
        # Derivative rules need one precision, and weights made before jaxr0 was imported have 32 bits.
        kinds, inputs = [variable.aval.dtype for variable in traced.jaxpr.constvars], jax.tree.leaves(args)  # pyright: ignore
        captured = [as_float(c) if kind in _NARROW else c for c, kind in zip(traced.consts, kinds, strict=True)]
        as_found = lambda values: [c.astype(k) if k in _NARROW else c for c, k in zip(values, kinds, strict=True)]
        # Traced again with what it captured as arguments, so that the unused can be dropped.
        opened = jax.make_jaxpr(lambda values, inputs: jax.core.eval_jaxpr(traced.jaxpr, as_found(values), *inputs))
        jaxpr, keep = opened(captured, inputs).jaxpr, [False] * len(captured) + [True] * len(inputs)
        self.jaxpr, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=keep)
        self.captured = [value for value, is_used in zip(captured, used, strict=False) if is_used]
        self.result_structure = jax.tree.structure(result)

    def __call__(self, *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.jaxpr, [], *self.captured, *jax.tree.leaves(args))
        return self.result_structure.unflatten(results)


class Deferred(eqx.Module):
    """A large value that few numbers determine. Until `computed`, only those few are its leaves.

    Forward mode then needs a pass for each of the few, and a loop still gets the value ready made.
    """

    recipe: Closed | None
    value: Any = None

    def __call__(self) -> Any:
        return self.value if self.recipe is None else self.recipe()


def computed(tree: Any) -> Any:
    is_deferred = lambda node: isinstance(node, Deferred)
    return jax.tree.map(lambda node: Deferred(None, node()) if is_deferred(node) else node, tree, is_leaf=is_deferred)
