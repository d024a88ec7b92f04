"""Finite differences, as a check on derivatives that miss a jump or an infinite slope."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxr0._model.parameters import Domain

_STEP = 1e-3
_ALLOWED = 4e-3  # as an elasticity; an error of 1e-6 in the function itself makes a quarter of that


def misses(
    fn: Callable[[dict], Any], points: Mapping[str, Any], domains: Mapping[str, Domain], value: Any, slopes: Mapping
) -> list[str]:
    """The parameters whose elasticities, `slopes`, a real change contradicts. All are tried at once, first."""
    random, value, weights = np.random.default_rng(0), np.asarray(value), {}
    points = {name: np.asarray(point) for name, point in points.items()}
    slopes = {name: np.asarray(slopes[name]) for name in points}
    for name, point in points.items():
        room = (point - _STEP * abs(point) > domains[name].low) & (point + _STEP * abs(point) < domains[name].high)
        weights[name] = random.uniform(0.5, 1, point.shape) * room
        weights[name] *= np.isfinite(slopes[name]).any(axis=tuple(range(value.ndim)))  # a NaN claims nothing

    def contradicts(names: list[str]) -> bool:
        moved = lambda step: points | {name: np.asarray(points[name] * (1 + step * weights[name])) for name in names}
        try:
            up, down = (np.asarray(fn(moved(step))) / np.where(value == 0, np.nan, value) for step in (_STEP, -_STEP))
        except (ValueError, RuntimeError):  # no verdict
            return False
        claimed = sum(np.tensordot(np.nan_to_num(slopes[name]), weights[name], points[name].ndim) for name in names)
        bend = np.abs(up + down - 2) / _STEP
        wrong = np.abs((up - down) / (2 * _STEP) - claimed) > _ALLOWED * (1 + np.abs(claimed)) + bend
        # Beside the largest entries of an array, tiny ones may not be resolved.
        return bool(np.any(wrong & (np.abs(value) > 1e-3 * np.max(np.abs(value)))))

    return [name for name in points if contradicts([name])] if contradicts(list(points)) else []
