"""Small matrix routines that stay fast under `vmap` and run on any device, since they call no LAPACK."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Inexact

from .shapes import Column, Scalar

T = TypeVar("T")

# Elimination makes a pass over the whole matrix for each row, so a large matrix is left to LAPACK.
_LARGEST_BY_ELIMINATION = 200


def invert_m_matrix(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The inverse of an M-matrix, such as V, by Gauss-Jordan elimination.

    Such a matrix needs no pivoting, and without it the zeros of the inverse are exact.
    """
    size = len(matrix)
    if size > _LARGEST_BY_ELIMINATION:
        return jnp.linalg.inv(matrix)

    def eliminate(pivot: Array, table: Array) -> Array:
        row = table[pivot] / table[pivot, pivot]
        return jnp.where((jnp.arange(size) == pivot)[:, None], row, table - table[:, pivot, None] * row)

    return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


def rough_radius(multiply: Callable[[T], T], start: T) -> Scalar:
    """The spectral radius of a linear map A to within some tens of percent: (|A¹² x| / |A⁶ x|)^(1/6).

    Six products are a whole number of turns of a cycle of two or three types, as from host to vector and back.
    """

    def six_products(vector: T, _: None) -> tuple[T, Array]:
        vector = jax.lax.fori_loop(0, 6, lambda _, vector: multiply(vector), vector)
        size = sum(jnp.sum(jnp.abs(leaf)) for leaf in jax.tree.leaves(vector))
        return jax.tree.map(lambda leaf: leaf / jnp.where(size > 0, size, 1), vector), jnp.asarray(size)

    return jax.lax.scan(six_products, start, length=2)[1][-1] ** (1 / 6)


def irregular(size: int) -> Column:
    """A fixed vector that no symmetry of a model makes orthogonal to an eigenvector. 2.4 is the golden angle."""
    return jnp.cos(2.4 * jnp.arange(size) + 0.3)
