"""The dominant eigenvalue of a matrix, and its derivatives.

By the Perron-Frobenius theorem, the spectral radius ρ of a non-negative matrix A is an eigenvalue, with non-negative
left and right eigenvectors u and v. It is found by repeated squaring, from Gelfand's formula ρ = lim ‖Aᵏ‖^(1/k). Unlike
a general eigensolver, that runs in logarithms and calls no LAPACK. The derivative is

    dρ = uᵀ (dA) v / (uᵀ v),

which involves no other eigenvalue, so repeats among those do no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Inexact

from jaxr0._core.autodiff import by_rule_only
from jaxr0._core.compilation.compiling import is_traced
from jaxr0._core.runtime import Tolerance, as_float
from jaxr0._core.shapes import Column, Matrix, Scalar

_SQUARINGS = 52  # the error of log ρ falls like 1/k, so k = 2⁵² takes it to the rounding of 64 bits
_LARGEST_IN_LOGS = 32  # a product in logarithms takes n³ exponentials
# Keeps the vectors' derivatives solvable where identical strains make the eigenvalue double, and is far below rtol.
_OFFSET = Tolerance(2e-12)
_TIE_BREAK = Tolerance(1e-11)  # relative: above the rounding of two eigenvalues that share a modulus

# These may be complex.
AnyMatrix = Inexact[Array, "n n"]
AnyColumn = Inexact[Array, " n"]
AnyScalar = Inexact[Array, ""]


def _finite_or_zero(value: Array) -> Array:
    return jnp.where(jnp.isneginf(value), 0, value)


def log_matmul(left: Matrix, right: Matrix) -> Matrix:
    """log(exp(left) @ exp(right)), for entries that differ by any number of decades."""
    if len(left) <= _LARGEST_IN_LOGS:
        terms = left[:, :, None] + right[None]
        largest = _finite_or_zero(jnp.max(terms, axis=1))
        return largest + jnp.log(jnp.sum(jnp.exp(terms - largest[:, None]), axis=1))
    # Too many exponentials: settle for 300 decades within a row or a column.
    rows, columns = _finite_or_zero(left.max(axis=1, keepdims=True)), _finite_or_zero(right.max(axis=0))
    return rows + columns + jnp.log(jnp.exp(left - rows) @ jnp.exp(right - columns))


class Dominant(NamedTuple):
    """The logarithm of a spectral radius, and the eigenvectors, in no particular scale."""

    log_radius: Scalar
    log_radius_through: Column  # for each index, that of the cycles through it; needs a positive diagonal
    right: Column
    left: Column


def dominant(logs: Matrix) -> Dominant:
    """Of a non-negative matrix given by its logarithms, by repeated squaring.

    This needs no gap below the dominant eigenvalue, and no irreducibility. The vectors are
    right if no other eigenvalue has the same modulus, as when the diagonal is positive.
    """

    def square(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        logs, total = state
        logs = log_matmul(logs, logs)
        largest = jnp.max(logs)
        return logs - _finite_or_zero(largest), total + largest * 0.5 ** (count + 1)

    logs, total = jax.lax.fori_loop(0, _SQUARINGS, square, (logs, as_float(0)))
    limit = jnp.exp(logs)
    return Dominant(total, total + jnp.diag(logs) * 0.5**_SQUARINGS, limit.sum(axis=1), limit.sum(axis=0))


def dominant_signed(matrix: Matrix) -> Dominant:
    """The same for any plain matrix whose dominant eigenvalue is positive, with a gap or not."""

    def square(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, total = state
        largest = jnp.max(jnp.abs(matrix))
        matrix = matrix / jnp.where(largest > 0, largest, 1)
        return matrix @ matrix, total + jnp.log(largest) * 0.5**count

    limit, total = jax.lax.fori_loop(0, _SQUARINGS, square, (matrix, as_float(0)))
    right = limit[:, jnp.argmax(jnp.sum(jnp.abs(limit), axis=0))]
    right = right / jnp.sum(right)
    return Dominant(total, jnp.full(len(matrix), total), right, right @ limit)


def vector_tangents(
    matrix: AnyMatrix, value: AnyScalar, right: AnyColumn, left: AnyColumn, change: AnyMatrix
) -> tuple[AnyColumn, AnyColumn]:
    """How the dominant eigenvectors move when the matrix changes by `change`."""
    overlap = left @ right
    moved = left @ change @ right / overlap
    bordered = value * ((1 + _OFFSET()) * jnp.eye(len(matrix)) + jnp.outer(right, left) / overlap) - matrix
    return (
        jnp.linalg.solve(bordered, change @ right - moved * right),
        jnp.linalg.solve(bordered.T, left @ change - moved * left),
    )


@jax.custom_jvp
def _attach(
    matrix: AnyMatrix, value: AnyScalar, right: AnyColumn, left: AnyColumn
) -> tuple[AnyScalar, AnyColumn, AnyColumn]:
    """An eigenvalue and its vectors, found earlier, with their derivatives of every order."""
    return by_rule_only((value, right, left), jnp.real(matrix))


@_attach.defjvp
def _attach_rule(primals: tuple, tangents: tuple) -> tuple:
    value, right, left = _attach(*primals)
    moved = left @ tangents[0] @ right / (left @ right)
    return (value, right, left), (moved, *vector_tangents(primals[0], value, right, left, tangents[0]))


def perron(matrix: Matrix) -> tuple[Scalar, Column]:
    """The spectral radius of a non-negative matrix, and its eigenvector. Differentiable."""
    frozen = jax.lax.stop_gradient(jnp.maximum(matrix, 0))
    radius = jnp.exp(dominant(jnp.log(frozen)).log_radius)
    # The shift singles out the real eigenvalue of a cycle such as host to vector to host.
    shifted = dominant(jnp.log(frozen + jnp.where(radius > 0, radius, 1) * jnp.eye(len(matrix))))
    # At zero the radius has no derivative, only slopes that differ by direction.
    left = jnp.where((radius > 0) | (len(matrix) == 1), shifted.left, jnp.nan)
    return _attach(matrix, radius, shifted.right, left)[:2]


def abscissa(matrix: Matrix) -> tuple[Scalar, Column]:
    """The rightmost eigenvalue of a matrix with no negative entry off its diagonal, and its vector."""
    shift = jax.lax.stop_gradient(2 * jnp.max(jnp.abs(jnp.diag(matrix))))
    shift = jnp.where(shift > 0, shift, 1)
    radius, vector = perron(matrix + shift * jnp.eye(len(matrix)))
    return radius - shift, vector


def abscissa_signed(matrix: Matrix) -> Scalar:
    """The rightmost eigenvalue of any matrix for which that one is real."""
    # Seen from a point to the right of every eigenvalue, the nearest one dominates the resolvent.
    beyond = jax.lax.stop_gradient(1.5 * jnp.max(jnp.sum(jnp.abs(matrix), axis=1)))
    resolvent = jnp.linalg.inv(beyond * jnp.eye(len(matrix)) - matrix)
    found = dominant_signed(jax.lax.stop_gradient(resolvent))
    return beyond - 1 / _attach(resolvent, jnp.exp(found.log_radius), found.right, found.left)[0]


def any_eigenpair(matrix: Matrix) -> tuple[AnyScalar, AnyColumn]:
    """The eigenvalue of largest modulus of any real matrix, and its vector. Differentiable."""
    finite = jnp.all(jnp.isfinite(matrix))
    frozen = jnp.where(finite, jax.lax.stop_gradient(matrix), 0)
    values, rights = jnp.linalg.eig(frozen)
    # Of a cycle's eigenvalues, which share one modulus, take the positive one.
    best = jnp.argmax(jnp.abs(values) + _TIE_BREAK() * values.real)
    value = values[best]
    values_again, lefts = jnp.linalg.eig(frozen.T)
    right, left = rights[:, best], lefts[:, jnp.argmin(jnp.abs(values_again - value))]
    return _attach(matrix.astype(value.dtype), jnp.where(finite, value, jnp.nan), right, left)[:2]


def any_radius(matrix: Matrix) -> Scalar:
    return jnp.abs(any_eigenpair(matrix)[0])


@jax.jit
def _spectral_radius(matrix: Matrix) -> Scalar:
    finite = jnp.all(jnp.isfinite(matrix))
    matrix = jnp.where(finite, matrix, 1)
    nonnegative = jnp.all(matrix >= 0)
    # The branch not taken gets a harmless matrix: under vmap it still runs, and could leak NaN.
    harmless = 1 + jnp.diag(jnp.arange(len(matrix), dtype=matrix.dtype))
    radius = jax.lax.cond(
        nonnegative,
        lambda: perron(jnp.where(nonnegative, matrix, harmless))[0],
        lambda: any_radius(jnp.where(nonnegative, harmless, matrix)),
    )
    return radius * jnp.where(finite, 1, jnp.nan)


def spectral_radius(matrix: ArrayLike) -> Array:
    """The largest modulus of an eigenvalue of a real square matrix.

    Derivatives of every order come from the dominant eigenvalue alone, so repeats among the
    others do no harm.
    """
    if jnp.iscomplexobj(jnp.asarray(matrix)):
        raise TypeError("spectral_radius needs a real matrix; got a complex one.")
    matrix = as_float(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"spectral_radius needs a square matrix; got an array of shape {matrix.shape}.")
    radius = _spectral_radius(matrix)
    if not is_traced(radius) and jnp.isnan(radius):
        raise ValueError("spectral_radius needs finite entries; the matrix has a NaN or an infinity.")
    return radius
