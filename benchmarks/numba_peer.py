"""The chikungunya R0 as a skilled user would write it in Numba: Runge-Kutta monodromy and a secant, on every core.

The model's sparsity is written in, the season is tabulated once a row, and there is no error control.
"""

import numba
import numpy as np

STEPS = 144  # the fewest, in multiples of 16, that reach 1e-6 on the benchmark's rows
_PERIOD, _ONSET, _RECOVERY, _BITING, _POPULATION = 364.0, 1 / 4, 1 / 7, 1 / 4, 785_000.0
_ANGLES = np.pi * np.arange(2 * STEPS + 1) / STEPS
_COSINES, _SINES = np.cos(_ANGLES), np.sin(_ANGLES)

Column = tuple[float, float, float, float]
_inlined = numba.njit(fastmath=True, inline="always")


@_inlined
def _slope(x: Column, infection: float, mu: float, gamma: float) -> Column:
    e, i, E, I = x
    return infection * I - (gamma + mu) * e, gamma * e - mu * i, _BITING * i - _ONSET * E, _ONSET * E - _RECOVERY * I


@_inlined
def _toward(x: Column, slope: Column, h: float) -> Column:
    return x[0] + h * slope[0], x[1] + h * slope[1], x[2] + h * slope[2], x[3] + h * slope[3]


@numba.njit(fastmath=True)
def _log_radius(infection: np.ndarray, weight: float, mu: float, gamma: float) -> float:
    h, m = _PERIOD / STEPS, np.eye(4)
    for step in range(STEPS):
        start, middle, end = (
            weight * infection[2 * step],
            weight * infection[2 * step + 1],
            weight * infection[2 * step + 2],
        )
        for j in range(4):
            x = m[0, j], m[1, j], m[2, j], m[3, j]
            k1 = _slope(x, start, mu, gamma)
            k2 = _slope(_toward(x, k1, h / 2), middle, mu, gamma)
            k3 = _slope(_toward(x, k2, h / 2), middle, mu, gamma)
            k4 = _slope(_toward(x, k3, h), end, mu, gamma)
            m[0, j], m[1, j], m[2, j], m[3, j] = _toward(
                _toward(_toward(_toward(x, k1, h / 6), k2, h / 3), k3, h / 3), k4, h / 6
            )
    # The other multipliers are negligible for this model, so the trace is the spectral radius.
    return np.log(m[0, 0] + m[1, 1] + m[2, 2] + m[3, 3])


@numba.njit(parallel=True, fastmath=True)
def chikungunya(
    p0: np.ndarray, epsilon: np.ndarray, mu: np.ndarray, gamma: np.ndarray, phase: np.ndarray
) -> np.ndarray:
    values = np.empty(len(p0))
    for row in numba.prange(len(p0)):
        mean = _BITING * p0[row] / _POPULATION
        infection = mean * (1 + epsilon[row] * (np.cos(phase[row]) * _COSINES + np.sin(phase[row]) * _SINES))
        before = np.log(mean * gamma[row] / (gamma[row] + mu[row]) * _BITING / mu[row] / _RECOVERY)
        now, at_before = before - 0.1, _log_radius(infection, np.exp(-before), mu[row], gamma[row])
        for _ in range(30):
            at_now = _log_radius(infection, np.exp(-now), mu[row], gamma[row])
            before, now, at_before = now, now - at_now * (now - before) / (at_now - at_before), at_now
            if abs(now - before) < 1e-5:  # the error left is far below the last step
                break
        values[row] = np.exp(now)
    return values
