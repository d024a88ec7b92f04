"""Periodic functions as truncated Fourier series, in the real basis φ = 1, √2 cos ωt, √2 sin ωt, ...

Galerkin's method replaces multiplication by F(t) with the matrix of blocks mean(φⱼ F φₖ), and likewise for V and
d/dt. The means are taken by Gauss-Legendre quadrature between the jumps, where an FFT on an even grid would lose its
accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxr0._core.shapes import Matrix
from jaxr0._threshold.linearisation.linearised import Linearised

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)  # on each panel: exact to degree 15
_OFFSET = 0.5137  # of a panel, so that no cut falls on a jump at a round time and spoils the derivative by that time
_LEAST_PANELS = 64  # in a period, to resolve the rates themselves when the modes are few


def quadrature(cuts: Float[Array, " cuts"]) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """Gauss's nodes and weights on each interval between the cuts, which may come in any order."""
    cuts = jnp.sort(cuts)
    half = jnp.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def over_period(edges: Float[Array, " edges"], panels: int) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """Nodes that respect the jumps, and weights that sum to 1."""
    period = edges[-1] - edges[0]
    times, weights = quadrature(jnp.hstack([edges, edges[0] + period * (jnp.arange(panels) + _OFFSET) / panels]))
    return times, weights / period


def basis(angles: Float[Array, " *times"], modes: int) -> Float[Array, "*times waves"]:
    """Along a new last axis: the constant, the cosines, then the sines."""
    multiples = angles[..., None] * jnp.arange(1, modes + 1)
    return jnp.concatenate([jnp.ones((*angles.shape, 1)), 2**0.5 * jnp.cos(multiples), 2**0.5 * jnp.sin(multiples)], -1)


class Truncated(NamedTuple):
    """Multiplication by F, multiplication by V, and d/dt. The index runs by mode, then by compartment."""

    F: Matrix
    V: Matrix
    derivative: Matrix

    def constant_part(self, size: int) -> tuple[Matrix, Matrix]:
        """The time averages of F and V."""
        return self.F[:size, :size], self.V[:size, :size]


def truncated(system: Linearised, modes: int) -> Truncated:
    period = system.schedule.period
    assert period is not None
    times, weights = over_period(system.schedule.edges(), max(_LEAST_PANELS, 2 * modes))
    waves, side = basis(2 * jnp.pi * times / period, modes), (2 * modes + 1) * system.size
    pairs = (weights[:, None, None] * waves[:, :, None] * waves[:, None, :]).reshape(len(times), -1)

    def multiplication(matrices: Array) -> Array:
        blocks = (pairs.T @ matrices.reshape(len(times), -1)).reshape(2 * modes + 1, 2 * modes + 1, *matrices.shape[1:])
        return blocks.transpose(0, 2, 1, 3).reshape(side, side)

    turn = np.zeros((2 * modes + 1,) * 2)
    turn[1 : modes + 1, modes + 1 :] = np.diag(np.arange(1, modes + 1))
    F, V = jax.vmap(system.matrices)(times)
    derivative = 2 * jnp.pi / period * jnp.kron(turn - turn.T, jnp.eye(system.size))
    return Truncated(multiplication(F), multiplication(V), derivative)
