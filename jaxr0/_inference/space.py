"""The free parameters as coordinates of similar size, in a box."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.names import require_known
from .._core.runtime import as_float
from .._model.layout import Shape, as_names, unpack
from .._model.model import Model
from .._model.parameters import Domain, members
from .likelihoods import Likelihood

_LINEAR, _LOG, _ASINH, _ANGLE = range(4)
_TURN = 2 * math.pi
# Without bounds, starts are spread over this factor either side of the given value.
_SPREAD = 5.0


class Axis(NamedTuple):
    """One free number. The fields after `scale` are in its own units."""

    kind: int
    scale: float
    start: float
    low: float
    high: float
    explore_low: float
    explore_high: float


def _axis(start: float, low: float, high: float, domain: Domain, bounded: bool) -> Axis:
    if domain.is_angle and high - low >= _TURN * (1 - 1e-3):
        low = low if math.isfinite(low) else high - _TURN if math.isfinite(high) else -math.pi
        return Axis(_ANGLE, 1.0, start, low, low + _TURN, low, low + _TURN)
    finite = math.isfinite(high - low)
    explore = (low, high)
    tiny = 0 < abs(start) < (high - low) / 200
    if not finite or (tiny and not bounded):
        around = sorted((start / _SPREAD, start * _SPREAD)) if start else (-math.pi, math.pi)
        explore = max(low, around[0]), min(high, around[1])
    if low > 0 and high > 3 * low:
        return Axis(_LOG, 1.0, start, low, high, *explore)
    if low == 0 and domain.excludes_low:
        return Axis(_LOG, 1.0, start, low, high, explore[0] or min(high / 100, start / _SPREAD), explore[1])
    if finite and not tiny:
        return Axis(_LINEAR, (high - low) / 2, start, low, high, *explore)
    # Like a logarithm away from zero, but it can reach zero and pass it.
    return Axis(_ASINH, abs(start) / 5 or 1.0, start, low, high, *explore)


class Space(eqx.Module):
    kind: Array
    scale: Array
    low: Array  # in coordinates; an angle has no ends
    high: Array
    value_low: Array
    value_high: Array
    of_model: tuple[tuple[str, Shape], ...] = eqx.field(static=True)
    of_likelihood: tuple[str, ...] = eqx.field(static=True)

    @property
    def shapes(self) -> dict[str, Shape]:
        return dict(self.of_model) | dict.fromkeys(self.of_likelihood, ())

    @property
    def model_size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.of_model)

    def flat_values(self, u: Array) -> Array:
        """For the first `len(u)` coordinates."""
        kind, scale, low, high = (a[: len(u)] for a in (self.kind, self.scale, self.value_low, self.value_high))
        curved = jnp.where((kind == _LOG) | (kind == _ASINH), u, 0)
        value = scale * jnp.where(kind == _LOG, jnp.exp(curved), jnp.where(kind == _ASINH, jnp.sinh(curved), u))
        # Rounding must not carry a value on its bound out of its domain; the slope stays.
        wrapped = low + (value - jnp.where(kind == _ANGLE, low, 0)) % _TURN
        proper = jnp.where(kind == _ANGLE, wrapped, jnp.clip(value, low, high))
        return jax.lax.stop_gradient(proper) + (value - jax.lax.stop_gradient(value))

    def values(self, u: Array) -> dict[str, Array]:
        return unpack(self.flat_values(u), self.shapes)


def coordinates(axes: list[Axis], field: str) -> np.ndarray:
    result = []
    for axis in axes:
        value = getattr(axis, field) / axis.scale
        if axis.kind == _LOG:
            value = math.log(value) if value > 0 else -math.inf
        elif axis.kind == _ASINH:
            value = math.asinh(value)
        elif axis.kind == _ANGLE and field in ("low", "high"):
            value = -math.inf if field == "low" else math.inf
        result.append(value)
    return np.array(result)


def _bounds(name: str, given: Any, domain: Domain, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    try:
        low, high = (None, None) if given is None else given
        low, high = (domain.low if low is None else low), (domain.high if high is None else high)
        low, high = (np.broadcast_to(np.asarray(end, float), shape) for end in (low, high))
    except (TypeError, ValueError):
        raise ValueError(f"The bounds of {name!r} must be a pair (low, high), or None; got {given!r}.") from None
    if not np.all(low < high):
        raise ValueError(f"The bounds of {name!r} need low < high; got {given!r}.")
    if np.any(low < domain.low) or np.any(high > domain.high):
        raise ValueError(
            f"The bounds of {name!r}, {given!r}, reach outside its domain: it must be {domain.description}."
        )
    return low, high


def _axes(name: str, value: Any, given: Any, domain: Domain) -> list[Axis]:
    axes = []
    for start, low, high in np.broadcast(np.asarray(value, float), *_bounds(name, given, domain, np.shape(value))):
        if domain.is_angle and math.isfinite(low) and not low <= start <= high:
            start = turned if (turned := low + (start - low) % _TURN) <= high else start
        if not low <= start <= high:
            raise ValueError(
                f"{name!r} starts at {start:g}, outside its bounds ({low:g}, {high:g}). Widen them, or start inside."
            )
        axes.append(_axis(float(start), float(low), float(high), domain, given is not None))
    return axes


def _likelihood_axis(name: str, likelihood: Likelihood, given: Any, domain: Domain, counts: np.ndarray) -> Axis:
    """These start where they should unless the user says otherwise, and only `reporting` is explored."""
    value, nuisance = getattr(likelihood, name), likelihood._nuisances(counts).get(name)
    if given is None and nuisance is None and (value is None or value <= 1):
        given = (0.0, 1.0)
    elif given is None and nuisance is not None:
        inside = nuisance.start if value is None else float(value)
        given = (min(nuisance.low, inside), max(nuisance.high, inside))
    if value is None:
        low, high = _bounds(name, given, domain, ())
        value = np.clip(0.5 if nuisance is None else nuisance.start, low, high)
    (axis,) = _axes(name, value, given, domain)
    return axis if nuisance is None else axis._replace(explore_low=axis.start, explore_high=axis.start)


def space_of(model: Model, likelihood: Likelihood, free: Any, counts: np.ndarray) -> tuple[Space, list[Axis]]:
    bounds = dict(free) if isinstance(free, Mapping) else dict.fromkeys(as_names(free))
    own = {name: (value, domain) for name, value, domain in members(model)}
    scatter = {name: domain for name, _, domain in members(likelihood)}
    axes, of_model, of_likelihood = [], [], {}
    for name, given in bounds.items():
        inner = str(name).removeprefix("likelihood.")
        if name not in own and inner in scatter:
            of_likelihood[inner] = given
            continue
        require_known(name, [*own, *scatter], "parameter", "free")
        value, domain = own[name]
        if value is None:
            raise ValueError(f"{name!r} is None in this model. Give it a value to start from.")
        if not hasattr(value, "shape") and not isinstance(value, float):
            inside = [other for other in own if other.startswith(f"{name}.")]
            raise ValueError(f"{name!r} is not a number. {f'Free its parts: {inside}.' if inside else ''}")
        axes += _axes(name, value, given, domain)
        of_model.append((name, np.shape(value)))
    for name in likelihood._nuisances(counts):
        if getattr(likelihood, name) is None:
            of_likelihood.setdefault(name, None)
    axes += [_likelihood_axis(name, likelihood, given, scatter[name], counts) for name, given in of_likelihood.items()]
    if not axes:
        raise ValueError("free names no parameter, so there is nothing to fit.")
    space = Space(
        jnp.array([axis.kind for axis in axes]),
        as_float([axis.scale for axis in axes]),
        as_float(coordinates(axes, "low")),
        as_float(coordinates(axes, "high")),
        as_float([axis.low for axis in axes]),
        as_float([axis.high for axis in axes]),
        tuple(of_model),
        tuple(f"likelihood.{name}" if name in own else name for name in of_likelihood),
    )
    return space, axes
