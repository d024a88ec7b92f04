"""Periodic functions as truncated Fourier series, in the real basis 1, √2 cos ωt, √2 sin ωt, ..."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxr0._threshold.linearisation.linearised import Linearised

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def quadrature(cuts: Array) -> tuple[Array, Array]:
    """Gauss's nodes and weights on each interval between the cuts, which may come in any order."""
    cuts = jnp.sort(cuts)
    half = jnp.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def over_period(edges: Array, panels: int) -> tuple[Array, Array]:
    """Nodes that respect the jumps, and weights that sum to 1."""
    period = edges[-1] - edges[0]
    # Offset, so that a cut is unlikely to fall on a jump and blur the derivative by its time.
    times, weights = quadrature(jnp.hstack([edges, edges[0] + period * (jnp.arange(panels) + 0.5137) / panels]))
    return times, weights / period


def basis(angles: Array, modes: int) -> Array:
    """Along a new last axis: the constant, the cosines, then the sines."""
    multiples = angles[..., None] * jnp.arange(1, modes + 1)
    return jnp.concatenate([jnp.ones((*angles.shape, 1)), 2**0.5 * jnp.cos(multiples), 2**0.5 * jnp.sin(multiples)], -1)


class Truncated(NamedTuple):
    """Multiplication by F, multiplication by V, and d/dt. The index runs by mode, then by compartment."""

    F: Array
    V: Array
    derivative: Array

    def constant_part(self, size: int) -> tuple[Array, Array]:
        """The time averages of F and V."""
        return self.F[:size, :size], self.V[:size, :size]


def truncated(system: Linearised, modes: int) -> Truncated:
    period = system.schedule.period
    assert period is not None
    times, weights = over_period(system.schedule.edges(), max(64, 2 * modes))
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
