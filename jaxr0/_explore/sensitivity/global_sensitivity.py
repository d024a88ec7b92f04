"""Global sensitivity: which uncertain parameters account for the variance of a result f.

For independent parameters x, the first-order and total indices of Sobol' (2001, Math. Comput. Simul. 55:271) are

    S_i = Var(E[f | x_i]) / Var(f),        T_i = E[Var(f | all but x_i)] / Var(f).

SciPy estimates them by the scheme of Saltelli et al. (2010, Comput. Phys. Commun. 181:259), from two samples A and B
and, for each i, A with column i taken from B. Unlike partial rank correlations, they do not assume that f is monotone,
which it is not in the phase of a season.

Their cost grows with the number of parameters, and that of a gradient does not. For a continuous f, Poincaré's
inequality bounds T_i by the mean squared derivative (Lamboni et al. 2013, Math. Comput. Simul. 87:45):

    T_i ≤ E[w_i (∂f/∂x_i)²] / Var(f),

with the weight w_i of `Uncertain.poincare_weight`. `derivative_indices` gives this bound, to screen many parameters.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from jaxr0._core.checks import Status
from jaxr0._core.messages import worded
from jaxr0._core.names import ByName
from jaxr0._explore.functions import as_real, require_function_and_model, subject_of
from jaxr0._explore.sweep.rows import rows_of
from jaxr0._explore.sweep.sweep import evaluate_rows
from jaxr0._model.parameters import parameters, with_values

from .indices import DerivativeIndices, SobolIndices
from .ranges import Ranges

if TYPE_CHECKING:
    from distributed import Client

_RESAMPLES = 999  # of the bootstrap; each tail of a 95% interval then holds 25 of them
_ROUNDING = 1e-12  # a result whose standard deviation is a smaller share of its size is constant
# The bounds of a continuous function add up to at least 1. Half of that leaves room for sampling error.
_LEAST_SUM_OF_BOUNDS = 0.5
_VARIABLE = "value and derivatives"


class _ValueAndGradient(eqx.Module):
    """The function's one number, followed by its derivatives by the named parameters."""

    fn: Callable
    names: tuple[str, ...] = eqx.field(static=True)

    def _value(self, model: eqx.Module) -> Array:
        result = self.fn(model)
        if result is None or not jax.tree_util.all_leaves([result]) or jnp.size(result) != 1:
            got = f"shape {result.shape}" if isinstance(result, Array | np.ndarray) else f"a {type(result).__name__}"
            raise ValueError(f"Global indices need a function that returns one number; got {got}. Pick or sum it.")
        return as_real(result).reshape(())

    def __call__(self, model: eqx.Module) -> dict[str, Array]:
        if not self.names:
            return {_VARIABLE: self._value(model)[None]}
        points = {name: parameters(model)[name][0] for name in self.names}
        value, gradient = jax.value_and_grad(lambda points: self._value(with_values(model, points)))(points)
        return {_VARIABLE: jnp.hstack([value, *(gradient[name].ravel() for name in self.names)])}


def _ranges(verb: str, fn: Callable, model: eqx.Module, ranges: Mapping[str, Any], level: float) -> Ranges:
    require_function_and_model(fn, model, verb)
    if not 0 < level < 1:
        raise ValueError(worded("<level> must lie between 0 and 1, as in 0.95; got {level}.", level=level))
    return Ranges(model, ranges)


def _evaluate(fn: _ValueAndGradient, model: eqx.Module, samples: dict[str, np.ndarray], **options: Any) -> np.ndarray:
    results = evaluate_rows(fn, model, rows_of(model, None, samples), **options)
    values = results.variables[_VARIABLE].astype(float)
    results.status[(results.status == Status.OK) & ~np.isfinite(values).all(axis=1)] = Status.NOT_FINITE
    if failures := results.failures():
        raise ValueError(failures + " Leaving such rows out would bias the indices, so narrow the ranges.")
    return values


def _summary(fn: Callable, values: np.ndarray, level: float, evaluations: int) -> tuple[float, float, float, int, str]:
    """The fields that both kinds of indices share."""
    subject = subject_of(fn)
    if np.std(values) <= _ROUNDING * np.max(np.abs(values)):
        raise ValueError(f"{subject} is {values[0]:.6g} all over these ranges, so there is no variance to share out.")
    return float(np.mean(values)), float(np.var(values)), level, evaluations, subject


def _with_intervals(statistic: Callable, ranges: Ranges, samples: int, level: float, seed: int) -> list[ByName]:
    """Each index, then its interval. The default BCa method would take time and memory in samples squared."""
    rows, rng = np.arange(samples), np.random.default_rng(seed)
    options = {"n_resamples": _RESAMPLES, "batch": 8, "vectorized": False, "confidence_level": level, "rng": rng}
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = stats.bootstrap((rows,), statistic, method="percentile", **options).confidence_interval
    parts = zip(statistic(rows), low, high, strict=True)
    return [part for index, *ends in parts for part in (ranges.by_name(index), ranges.pairs_by_name(*ends))]


def sobol_indices(
    fn: Callable[[Any], Any],
    model: eqx.Module,
    ranges: Mapping[str, Any],
    *,
    samples: int = 1024,
    level: float = 0.95,
    seed: int = 0,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> SobolIndices:
    """The share of the variance of `fn` that is due to each parameter, alone and in all.

    The parameters vary independently. If `fn` fails anywhere in the ranges this raises, since
    leaving rows out would bias the indices.

    Args:
        fn: a function of a model that returns one number, such as `jaxr0.r0`.
        model: supplies the parameters that do not vary.
        ranges: by parameter name, `(low, high)` for a uniform law, or a SciPy distribution.
            Each number of an array parameter varies on its own.
        samples: a power of 2. `fn` is evaluated `samples * (parameters + 2)` times.
        level: of the bootstrap intervals.
        seed: for the quasi-random points and the bootstrap.
        client, progress: as in `sweep`.
    """
    space = _ranges("sobol_indices", fn, model, ranges, level)
    a, b = space.points(samples, 2, seed)
    points = np.vstack([a, b, *(np.where(column, b, a) for column in np.eye(space.size, dtype=bool))])
    values = _evaluate(_ValueAndGradient(fn, ()), model, space.values(points), client=client, progress=progress)
    values = values.reshape(space.size + 2, 1, samples)
    summary = _summary(fn, values[:2].ravel(), level, values.size)
    # SciPy cannot take a lone parameter, so add one that has no effect.
    values = np.concatenate([values, values[:1]])

    def statistic(chosen: np.ndarray) -> np.ndarray:
        some = values[..., chosen]
        found = stats.sobol_indices(func={"f_A": some[0], "f_B": some[1], "f_AB": some[2:]}, n=samples)
        return np.stack([found.first_order, found.total_order])[:, :-1]

    return SobolIndices(*summary, *_with_intervals(statistic, space, samples, level, seed))


def derivative_indices(
    fn: Callable[[Any], Any],
    model: eqx.Module,
    ranges: Mapping[str, Any],
    *,
    samples: int = 1024,
    level: float = 0.95,
    seed: int = 0,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> DerivativeIndices:
    """The mean squared derivative of `fn` by each parameter, and the bound that it puts on the total Sobol index.

    It takes `samples` gradients however many parameters there are, so use it to screen many: one
    with a small bound does not matter. The bound holds only if `fn` has no jumps. The arguments
    are those of `sobol_indices`.
    """
    space = _ranges("derivative_indices", fn, model, ranges, level)
    for each in space.inputs:
        if not each.is_continuous:
            raise ValueError(
                worded(
                    "<ranges[{name!r}]> must be a continuous distribution. Use <sobol: sobol_indices>.", name=each.name
                )
            )
    (points,) = space.points(samples, 1, seed)
    with_gradient = _ValueAndGradient(fn, tuple(ranges))
    found = _evaluate(with_gradient, model, space.values(points), client=client, progress=progress)
    values, squares = found[:, 0], found[:, 1:] ** 2
    summary = _summary(fn, values, level, len(values))
    weighted = squares * np.hstack([each.poincare_weight(part) for each, part in space.split(points)])
    if np.sum(np.mean(weighted, axis=0)) < _LEAST_SUM_OF_BOUNDS * np.var(values):
        raise ValueError(
            f"The derivatives of {summary[-1]} explain less than half of its variance: it has jumps, or "
            + worded("steep parts that the samples missed. Use <sobol: sobol_indices>.")
        )

    def statistic(chosen: np.ndarray) -> np.ndarray:
        return np.stack([squares[chosen].mean(axis=0), weighted[chosen].mean(axis=0) / np.var(values[chosen])])

    return DerivativeIndices(*summary, *_with_intervals(statistic, space, samples, level, seed))
