"""R0, the growth rate and the yearly matrix of a `MatrixModel`.

With births A(t) and survival B(t) in season t, the population follows p(t + 1) = (A(t) + B(t)) p(t). R0 is the root of

    ρ(Π (A(t)/R + B(t))) = 1,

the product being over a year (Bacaër and Ait Dads 2014, J. Math. Biol. 68:533, §3.2). The root is found with products
of logarithms, which no range of sizes can upset. Derivatives need plain products, so the two are checked to agree.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxr0._core.checks import Check, Status
from jaxr0._core.roots import search_falling
from jaxr0._core.runtime import Tolerance, as_float, epsilon, smallest
from jaxr0._core.shapes import Column, Matrix, Scalar
from jaxr0._model.matrix_model import MatrixModel, seasonal_matrices
from jaxr0._model.parameters import parameter_checks

from .method import Estimate
from .perron import dominant, log_matmul, perron

Seasons = Float[Array, "seasons n n"]

_ROUNDINGS = 100  # the error reported for each season, in units of the working precision
_IMMORTAL = 16  # a death rate below this many roundings in each season cannot be told from none
_SAME_RADIUS = Tolerance(4e-10)  # the two kinds of product can differ by this through rounding alone


def _log_product(logs: Seasons) -> Matrix:
    return jax.lax.scan(lambda total, season: (log_matmul(season, total), None), logs[0], logs[1:])[0]


def _carried(matrices: Seasons, start: Array) -> tuple[Array, Array]:
    """`start` after each season, rescaled, and the logarithm of the scale."""

    def advance(now: Array, matrix: Array) -> tuple[Array, tuple[Array, Array]]:
        moved = matrix @ now
        size = jax.lax.stop_gradient(jnp.max(moved))
        size = jnp.where(size > 0, size, 1)
        return moved / size, (moved / size, jnp.log(size))

    values, logs = jax.lax.scan(advance, start, matrices)[1]
    return values, jnp.cumsum(logs)


def _log_multiplier(matrices: Seasons) -> tuple[Scalar, Column]:
    """Over a year, with its eigenvector. Differentiable, but a type 300 decades below another is lost."""
    products, log_scales = _carried(matrices, jnp.eye(matrices.shape[1]))
    radius, vector = perron(products[-1])
    return jnp.log(radius) + log_scales[-1], vector


def _log_r0(births: Seasons, survival: Seasons) -> Scalar:
    """Minus infinity if no multiple of the births makes the population grow. Not differentiable."""
    log_births, log_survival = jax.lax.stop_gradient((jnp.log(births), jnp.log(survival)))
    reach = -jnp.log(as_float(smallest()))

    def log_radius(s: Scalar) -> Scalar:
        return dominant(_log_product(jnp.logaddexp(log_births - jnp.clip(s, -reach, reach), log_survival))).log_radius

    # Long lives make the radius nearly flat, so a small value is no sign of being near the root.
    root, (_, greatest) = search_falling(log_radius, as_float(0), as_float(1), tolerance=0)
    return jnp.where(jnp.isnan(root) & (greatest < 0), -jnp.inf, root)


def _never_die_check(survival: Seasons) -> Check:
    yearly = _log_product(jnp.log(jax.lax.stop_gradient(survival)))
    # Standing still half the time keeps a radius of 1, and gives the positive diagonal that `dominant` needs.
    lazy = jnp.logaddexp(yearly, jnp.log(jnp.eye(len(yearly)))) - jnp.log(2)
    immortal = dominant(lazy).log_radius_through > -_IMMORTAL * len(survival) * epsilon()
    message = "In the MatrixModel, type $0 never dies, so R0 is infinite. Give it a survival below 1 in some season."
    return Check(immortal, Status.INFECTED_NEVER_LEAVE, message, jnp.argmax(immortal))


def _range_check(mismatch: Array, rtol: Array) -> Check:
    message = (
        "The types of the MatrixModel differ by too many decades within a year for floating point. "
        "Treat types that do not mix as separate models."
    )
    return Check(~(jnp.abs(mismatch) <= jnp.maximum(rtol, _SAME_RADIUS())), Status.NOT_CONVERGED, message)


def _growth(matrices: Seasons, rtol: Array) -> Estimate:
    in_logs = dominant(_log_product(jnp.log(jax.lax.stop_gradient(matrices)))).log_radius
    value = _log_multiplier(matrices)[0]
    check = _range_check(jnp.where(value == in_logs, 0, value - in_logs), rtol)
    return Estimate(value / len(matrices), as_float(_ROUNDINGS * epsilon()), [check])


def _reproduction(births: Seasons, survival: Seasons, rtol: Array) -> Estimate:
    found = _log_r0(births, survival)
    zero = jnp.isneginf(found)
    found = jnp.where(zero, 0, found)
    matrices = lambda s: births * jnp.exp(-s) + survival
    s = jax.lax.custom_root(
        lambda s: _log_multiplier(matrices(s))[0], found, lambda _, s: s, lambda slope, y: y / slope(as_float(1))
    )
    residual, vector = _log_multiplier(matrices(s))
    sizes, log_scales = _carried(matrices(s), vector)
    sizes, log_scales = jnp.vstack([vector, sizes]), jnp.hstack([0.0, log_scales])
    sizes *= jnp.exp(log_scales - jnp.max(log_scales))[:, None]
    # At zero R0 has no derivative, only slopes that differ by direction: this root makes it NaN.
    at_zero = jnp.sqrt(jnp.where(zero, 0 * jnp.sum(births), 1))
    value = jnp.where(zero, at_zero, jnp.exp(s))
    return Estimate(
        value,
        _ROUNDINGS * len(births) * epsilon() * value,
        [_never_die_check(survival), _range_check(jnp.where(zero, 0, residual), rtol)],
        as_float(jnp.arange(len(sizes))),
        jnp.where(zero, jnp.nan, sizes / jnp.max(jnp.sum(sizes, axis=1))),
    )


def discrete_threshold(model: MatrixModel, rtol: Array, *, for_growth: bool) -> Estimate:
    """The growth rate per season, or the R at which the product of births / R + survival has radius 1."""
    births, survival = seasonal_matrices(model)
    estimate = _growth(births + survival, rtol) if for_growth else _reproduction(births, survival, rtol)
    return estimate._replace(checks=parameter_checks(model) + estimate.checks)


def discrete_monodromy(model: MatrixModel) -> tuple[Matrix, list[Check]]:
    """The matrix that carries the population from season 0 through a year."""
    births, survival = seasonal_matrices(model)
    products, log_scales = _carried(births + survival, jnp.eye(births.shape[1]))
    matrix = products[-1] * jnp.exp(log_scales[-1])
    lost = ~jnp.isfinite(matrix) | ((jnp.max(matrix) < smallest()) & (jnp.max(products[-1]) > 0))
    message = "The yearly matrix of the MatrixModel is too large or too small for floating point. Use growth_rate."
    return matrix, [*parameter_checks(model), Check(lost, Status.NOT_FINITE, message)]
