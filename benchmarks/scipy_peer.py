"""R0 as a modeller would script it with SciPy: LSODA monodromy, `eigvals`, and `brentq` in log R."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

Matrix = Callable[[float], np.ndarray]


def floquet_r0(new: Matrix, rest: Matrix, edges: Sequence[float], rtol: float = 1e-8, xtol: float = 1e-7) -> float:
    """`edges` runs from 0 to the period, through every jump."""
    size = len(rest(0))

    @functools.cache
    def log_radius(log_r: float) -> float:
        weight, matrix, total = np.exp(-log_r), np.eye(size), 0.0
        for start, end in itertools.pairwise(edges):

            def slope(t: float, x: np.ndarray, low: float = start + 1e-9, high: float = end - 1e-9) -> np.ndarray:
                t = min(max(t, low), high)
                return ((weight * new(t) - rest(t)) @ x.reshape(size, size)).ravel()

            # LSODA's dense Jacobian has size⁴ entries, so a large system needs an explicit method.
            method = "LSODA" if size <= 20 else "DOP853"
            solution = solve_ivp(slope, (start, end), matrix.ravel(), method, [end], rtol=rtol, atol=rtol * 1e-4)
            matrix = solution.y.reshape(size, size)
            total, matrix = total + np.log(np.abs(matrix).max()), matrix / np.abs(matrix).max()
        return total + np.log(np.abs(np.linalg.eigvals(matrix)).max())

    times = (np.arange(64) + 0.5) / 64 * edges[-1]
    averaged = sum(map(new, times)) @ np.linalg.inv(sum(map(rest, times)))
    low = high = np.log(np.abs(np.linalg.eigvals(averaged)).max())
    while log_radius(low) < 0:
        low, high = low - 0.3, low
    while log_radius(high) > 0:
        low, high = high, high + 0.3
    return float(np.exp(brentq(log_radius, low, high, xtol=xtol)))
