"""Populations whose flows depend on shares alone, so that their size does not matter.

If f(c y) = c f(y), the composition follows y' = f(y) - y Σf / Σy, which keeps the total fixed, and settles though the
population grows or shrinks (Hadeler 1992, J. Differential Equations 95:183). If F and V are the same at any size, as
with β S I / N, R0 is that at this stable composition. Both are tested on the flows, by scaling the state.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxr0._core.batching import batch_any
from jaxr0._core.linalg import irregular
from jaxr0._core.runtime import Tolerance
from jaxr0._core.shapes import Column, Scalar

from .attractor import Elements

Balance = Callable[[Array, Array], tuple[Array, Array]]

_SHRUNK = Tolerance(2e-12)  # the state is this share of the scaled one, which so passes any carrying capacity
_PROPORTIONAL = Tolerance(1.5e-8)  # lets a guard such as N + 1e-9 pass


class Scaling(NamedTuple):
    together: Array  # [i, j]: flows or rates join the two, directly or not
    homogeneous: Array  # the flows of those that it is joined to grow in proportion to their number
    held: Array  # [i, j]: both are in one population that is held at its starting size


class AtFixedSize(eqx.Module):
    """Net change and gross traffic, once each held population is diluted at its own growth rate."""

    balance: Balance
    held: Array
    hidden: tuple[bool, ...] = eqx.field(static=True)

    def __call__(self, t: Scalar, y: Column) -> tuple[Array, Array]:
        net, gross = self.balance(t, y)
        counted = self.held & ~np.array(self.hidden)
        total = counted @ y
        dilution = y * (counted @ net) / jnp.where(total > 0, total, 1)
        return net - dilution, gross + jnp.abs(y) * (counted @ gross) / jnp.where(total > 0, total, 1)


def _connected(adjacent: Array) -> Array:
    joined = adjacent | adjacent.T | jnp.eye(len(adjacent), dtype=bool)
    return jax.lax.fori_loop(0, len(adjacent).bit_length(), lambda _, m: m.astype(float) @ m > 0, joined)


def find_scaling(
    balance: Balance, infection: Callable[[Array, Array], Array], start: Column, elements: Elements, times: Array
) -> Scaling:
    """`infection(t, y)` gives the rates of F and V at the uninfected state `y`."""
    state, size = elements.typical(start) * (1 + 0.3 * irregular(start.size)), start.size
    factor, tolerance = 2.0 ** round(-np.log2(_SHRUNK())), _PROPORTIONAL()  # a power of 2 scales exactly
    slopes = jax.vmap(jax.jacfwd(lambda t, y: balance(t, y)[0], 1), (0, None))(times[:8], state)
    together = _connected(jnp.any(slopes != 0, axis=0) | np.equal.outer(elements.groups, elements.groups))

    def test(members: Bool[Array, " n"]) -> tuple[Array, Array]:
        """Whether the flows scale with `members`, and whether F and V then stay as they are."""
        scale = jnp.where(members, factor, 1)

        def scales(t: Scalar) -> Array:
            net, gross = balance(t, state)
            return jnp.all(jnp.abs(balance(t, scale * state)[0] / scale - net) <= tolerance * gross)

        def stays(t: Scalar) -> Array:
            rates = infection(t, state)
            return jnp.all(jnp.abs(infection(t, scale * state) - rates) <= tolerance * jnp.abs(rates))

        homogeneous = jnp.all(jax.vmap(scales)(times))
        unchanged = jax.lax.cond(batch_any(homogeneous), lambda: jnp.all(jax.vmap(stays)(times)), lambda: homogeneous)
        return homogeneous, homogeneous & unchanged

    def test_next(now: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        untested, homogeneous, held, _ = now
        # Last come all that matter by their size, together: hosts and vectors may matter only by their ratio.
        is_last = ~jnp.any(untested)
        members = jnp.where(is_last, homogeneous & ~jnp.diag(held), together[jnp.argmax(untested)])
        scales, can_hold = test(members)
        held |= can_hold & members & members[:, None]
        untested &= ~members
        homogeneous |= members & scales
        return untested, homogeneous, held, jnp.any(untested) | (~is_last & jnp.any(homogeneous & ~jnp.diag(held)))

    first = (jnp.ones(size, bool), jnp.zeros(size, bool), jnp.zeros((size, size), bool), jnp.asarray(True))
    _, homogeneous, held, _ = jax.lax.while_loop(lambda now: now[3], test_next, first)
    return Scaling(together, homogeneous, held)
