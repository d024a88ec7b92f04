"""R0 by power iteration on the next-generation operator, in Fourier modes, with a test of its own accuracy.

With G = (d/dt + mean V)⁻¹, which acts on each mode alone and holds the delays, the periodic eigenfunction satisfies

    x = G (F x / R0 - (V - mean V) x).

This is iterated, with R0 chosen each time to keep the mean of x. Products with the rates are taken on a grid of times.
A stay enters only through its Laplace transform, so it adds no state and no stiffness. This suits generations that are
not short beside the period; otherwise the test fails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex

from jaxr0._core.batching import STRAGGLERS, batch_mean
from jaxr0._core.runtime import as_float
from jaxr0._core.shapes import Flag, Index, Scalar

from .harmonics import MODES, Harmonics, points_for, waves

# The modes of each truncation, and the residual allowed there, in units of rtol. Since that falls
# too, the values differ by the error of stopping early as well as by that of truncating.
_LEVELS = ((MODES // 4, 50), (MODES // 2, 2), (MODES, 0.2))
_MOST_ROUNDS, _ROUND = 250, 4  # a round is this many iterations, between tests of the residual
_PATIENT_ROUNDS = 50  # until then a batch waits for every row, since the filters cost far more
_MOST_UNDERSHOOT = 0.01  # of its mean: how far a truncated series may dip below zero in a trough
_KEPT = 0.25  # of the last iterate: this damps the cycle from host to vector and back

Series = tuple[Array, Array]  # the coefficients of the cosines and of the sines, by state and mode


class _Iterate(NamedTuple):
    """The eigenfunction and R0 so far."""

    x: Series
    value: Scalar
    settled: Flag
    rounds: Index


def _half_grid(modes: int, points: int) -> np.ndarray:
    """The waves at the first `points` of 2 `points` - 1 even times. Their symmetry gives the rest."""
    return waves(2 * np.pi * np.arange(points) / (2 * points - 1), modes, np)


def _even_and_odd(x: Series, points: int) -> Series:
    """The even and the odd part of a series, on the half grid."""
    cosines, sines = as_float(_half_grid(x[0].shape[-1] - 1, points))
    return x[0] @ cosines, x[1] @ sines


def _series(even: Array, odd: Array, modes: int) -> Series:
    """The inverse of `_even_and_odd`."""
    points, twice = even.shape[-1], lambda count: np.where(np.arange(count), 2, 1)
    cosines, sines = as_float(_half_grid(modes, points) * np.outer(twice(modes + 1), twice(points)) / (2 * points - 1))
    return even @ cosines.T, odd @ sines.T


def _pick(x: Array, states: tuple[int, ...]) -> Array:
    return jnp.stack([x[state] for state in states])


def _times(matrix: Array, x: Array) -> Array:
    """matrix[i, j, ...] x[j, ...], written out so that it fuses with its neighbours."""
    return sum((matrix[:, j] * x[j] for j in range(1, len(x))), matrix[:, 0] * x[0])


def _settle(
    system: Harmonics, response: Complex[Array, "n n modes"], start: Series, modes: int, rtol: Array, skip: Array
) -> _Iterate:
    """Iterate on this many modes until the residual is below `rtol`."""
    points = points_for(modes)
    even, odd = _even_and_odd((system.seasons[..., 0, :points], system.seasons[..., 1, :points]), points)
    real, imaginary = jnp.real(response[..., : modes + 1]), jnp.imag(response[..., : modes + 1])
    placing = as_float(np.arange(len(response))[:, None, None] == np.array(system.rows)[:, None])

    def seasonal(x: Series) -> list[Series]:
        """What F and V add to their means, times x."""
        parts = [(0 * x[0], 0 * x[1])] * 2
        if system.rows:
            a, b = _even_and_odd((_pick(x[0], system.columns), _pick(x[1], system.columns)), points)
            for kind, (c, d) in enumerate(zip(even, odd, strict=True)):
                cosines, sines = _series(_times(c, a) + _times(d, b), _times(c, b) + _times(d, a), modes)
                parts[kind] = _times(placing, cosines), _times(placing, sines)
        return parts

    def iterate(_: Array, state: tuple[Series, Series, Array]) -> tuple[Series, Series, Array]:
        x = state[0]
        extra, lost = seasonal(x)
        born = [_times(system.F[..., None], part) + more for part, more in zip(x, extra, strict=True)]
        # Each state is measured against its own mean, so that a tiny one counts as much as any.
        gain = lambda inflow: jnp.mean(_times(real[..., 0], inflow[:, 0]) / x[0][:, 0])
        value = gain(born[0]) / (1 + gain(lost[0]))
        a, b = (gained * (1 / value) - gone for gained, gone in zip(born, lost, strict=True))
        after = _times(real, a) + _times(imaginary, b), _times(real, b) - _times(imaginary, a)
        return (_KEPT * x[0] + (1 - _KEPT) * after[0], _KEPT * x[1] + (1 - _KEPT) * after[1]), x, value

    def one_round(now: _Iterate) -> _Iterate:
        x, before, value = jax.lax.fori_loop(0, _ROUND, iterate, (now.x, now.x, now.value))
        residual = jnp.sum(jnp.abs(x[0] - before[0]) + jnp.abs(x[1] - before[1]), axis=1) / (1 - _KEPT)
        return _Iterate(x, value, jnp.all(residual <= rtol * x[0][:, 0]), now.rounds + 1)

    def worth_going_on(now: _Iterate) -> Array:
        share = batch_mean(as_float(~skip & ~now.settled & (now.value > 0)))
        return (share > jnp.where(now.rounds < _PATIENT_ROUNDS, 0, STRAGGLERS)) & (now.rounds < _MOST_ROUNDS)

    x = jax.tree.map(lambda part: jnp.pad(part, ((0, 0), (0, modes + 1 - part.shape[1]))), start)
    return jax.lax.while_loop(worth_going_on, one_round, _Iterate(x, as_float(1), jnp.asarray(False), jnp.int32(0)))


def spectral_r0(system: Harmonics, rtol: Array, skip: Flag) -> tuple[Scalar, Flag]:
    """R0, and whether it can be trusted to `rtol`. Not differentiable."""
    response = system.response()
    # A negative time spent in a state means that infection multiplies without new infections.
    trusted = ~skip & system.tapers & jnp.all(jnp.real(response[..., 0]) >= 0)
    x, values = (jnp.ones((len(response), 1)), jnp.zeros((len(response), 1))), []
    for modes, share in _LEVELS:
        x, value, settled, _ = _settle(system, response, x, modes, share * rtol, ~trusted)
        trusted &= settled & (value > 0)
        values.append(value)
    # Errors fall at least 8-fold as the modes double, even with jumps. The first change exposes chance agreement.
    coarse, fine = jnp.abs(values[1] / values[0] - 1), jnp.abs(values[2] / values[1] - 1)
    trusted &= jnp.maximum(fine / 5, coarse / 500) <= rtol
    # Only the dominant eigenfunction is positive. A trough lost in the residual would prove nothing.
    even, odd = (part / x[0][:, :1] for part in _even_and_odd(x, MODES + 1))
    least, least_total = jnp.min(even - jnp.abs(odd)), jnp.min(even.sum(axis=0) - jnp.abs(odd.sum(axis=0)))
    return values[2], trusted & (least > -_MOST_UNDERSHOOT) & (least_total > 10 * rtol)
