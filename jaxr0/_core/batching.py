"""Control over what `vmap` does, so that rows share a time grid and a hard row stalls no other."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def _across_rows(reduce: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The identity, except that under `vmap` every row gets `reduce` of all the rows."""
    shared = custom_vmap(lambda value: value)
    shared.def_vmap(lambda _, batched, value: (shared(reduce(value) if batched[0] else value), False))
    return shared


batch_max = _across_rows(lambda rows: jnp.max(rows, axis=0, initial=0))
batch_mean = _across_rows(lambda rows: jnp.mean(rows, axis=0))


def batch_any(flag: Array) -> Array:
    return batch_max(flag.astype(jnp.int32)) > 0


def select(flag: Array, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)


def redo_where(needed: Array, result: T, fallback: Callable[..., T], *args: Any) -> T:
    """`fallback(*args) if needed else result`. Under `vmap` only the rows in need pay for it.

    Not differentiable, and `fallback` may not close over traced values.
    """

    @custom_vmap
    def choose(needed: Array, result: T, args: tuple) -> T:
        # Unlike `cond`, a loop stays lazy under a second, outer `vmap`.
        return jax.lax.while_loop(
            lambda state: state[0], lambda _: (jnp.asarray(False), fallback(*args)), (needed, result)
        )[1]

    @choose.def_vmap
    def choose_by_row(size: int, batched: list, needed: Array, result: T, args: tuple) -> tuple:
        state = jax.tree.map(
            lambda leaf, has_rows: leaf if has_rows else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            (needed, result),
            (batched[0], batched[1]),
        )

        def redo_one(state: tuple) -> tuple:
            needed, result = state
            row = jnp.argmax(needed)
            own = jax.tree.map(lambda leaf, has_rows: leaf[row] if has_rows else leaf, args, batched[2])
            result = jax.tree.map(lambda rows, new: rows.at[row].set(new), result, fallback(*own))
            return needed.at[row].set(False), result

        if size:
            state = jax.lax.while_loop(lambda state: jnp.any(state[0]), redo_one, state)
        return state[1], jax.tree.map(lambda _: True, state[1])

    return choose(needed, result, args)
