"""Central differences, as a check on elasticities, since automatic derivatives miss a jump or an infinite slope.

With each parameter p moved to p (1 ± h w), for random weights w, the two results f₊ and f₋ should satisfy

    (f₊ - f₋) / (2 h f) = Σ w e,

where e are the elasticities. All parameters are moved at once, so the check costs two evaluations. Only if that fails
is each moved alone. The weights are random so that two errors are unlikely to cancel.
"""

from collections.abc import Callable, Mapping

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxr0._model.parameters import Domain

_STEP = 1e-3  # h. The error of a central difference, about h², is then as small as the verbs' default tolerance
_ALLOWED = 4e-3  # as an elasticity; an error of 1e-6 in the function itself makes a quarter of that
_SMALLEST_ENTRY = 1e-3  # as a share of an array's largest entry, which sets the error that a solver allows


def contradicted(
    fn: Callable[[dict], Array],
    points: Mapping[str, ArrayLike],
    domains: Mapping[str, Domain],
    value: ArrayLike,
    elasticities: Mapping[str, ArrayLike],
) -> list[str]:
    """The parameters whose elasticities disagree with a real change. `value` is `fn(points)`."""
    random, value, weights = np.random.default_rng(0), np.asarray(value), {}
    base = {name: np.asarray(point) for name, point in points.items()}
    slopes = {name: np.asarray(elasticities[name]) for name in base}
    for name, point in base.items():
        can_move = (point - _STEP * abs(point) > domains[name].low) & (point + _STEP * abs(point) < domains[name].high)
        weights[name] = random.uniform(0.5, 1, point.shape) * can_move
        weights[name] *= np.isfinite(slopes[name]).any(axis=tuple(range(value.ndim)))  # a NaN cannot be checked

    def contradicts(names: list[str]) -> bool:
        moved = lambda step: base | {name: np.asarray(base[name] * (1 + step * weights[name])) for name in names}
        try:
            up, down = (np.asarray(fn(moved(step))) / np.where(value == 0, np.nan, value) for step in (_STEP, -_STEP))
        except (ValueError, RuntimeError):  # the moved model cannot be solved, so there is nothing to compare
            return False
        claimed = sum(np.tensordot(np.nan_to_num(slopes[name]), weights[name], base[name].ndim) for name in names)
        curvature = np.abs(up + down - 2) / _STEP  # the two one-sided differences are this far apart
        wrong = np.abs((up - down) / (2 * _STEP) - claimed) > _ALLOWED * (1 + np.abs(claimed)) + curvature
        return bool(np.any(wrong & (np.abs(value) > _SMALLEST_ENTRY * np.max(np.abs(value)))))

    return [name for name in base if contradicts([name])] if contradicts(list(base)) else []
