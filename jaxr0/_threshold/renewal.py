"""R0 and the growth rate of a kernel, by Galerkin's method on Fourier modes.

K(t, x) is the rate of new infections at time t from a case infected x ago. R0 is the spectral radius of

    v ↦ ∫ K(t, x) v(t - x) dx

on periodic functions (Bacaër and Guernaoui 2006, J. Math. Biol. 53:421), and the growth rate is the λ at which the
kernel exp(-λx) K has radius 1. A kernel has no ODE for `floquet` to solve, so this is the Fourier method of Bacaër
(2007, Bull. Math. Biol. 69:1067, §3.2), with the change from half as many modes as its error.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxr0._core.checks import Check, Status, any_failed
from jaxr0._core.messages import worded
from jaxr0._core.roots import falling_root
from jaxr0._core.runtime import as_float
from jaxr0._core.sequential import row_by_row
from jaxr0._core.shapes import Matrix, Scalar
from jaxr0._model.mistakes import explained
from jaxr0._model.parameters import parameter_checks
from jaxr0._model.rates import rate_checks
from jaxr0._model.renewal import Renewal
from jaxr0._model.schedule import Schedule, as_vector, schedule_of
from jaxr0._model.timing.periodicity import check_time_dependence
from jaxr0._threshold.approximations.galerkin import basis, over_period, quadrature
from jaxr0._threshold.approximations.truncations import Fourier, TimeAveraged
from jaxr0._threshold.floquet.solver import Floquet

from .method import NEGLIGIBLE_GROWTH, Estimate, R0Method, Request
from .perron import any_eigenpair, any_radius

Kernel = Callable[[Array, Array], Array]
_OWNER = "the Renewal"
_FAST_MODES, _ROBUST_MODES = 32, 192  # the second is tried if the first misses rtol; the cost grows with the cube
_MOST_TAIL = 1e-7  # the share of a kernel that may lie beyond max_age: a tenth of the default rtol
_OFFSET = 0.9137  # of a panel, so that no cut falls on a jump at a round age


def _ages(model: Renewal, panels: int) -> tuple[Float[Array, " ages"], Float[Array, " ages"]]:
    """Even panels for the oscillating modes, and shrinking ones for whatever happens near age 0."""
    shares = jnp.hstack([0, 0.5 ** jnp.arange(1, 30) / panels, (jnp.arange(panels) + _OFFSET) / panels, 1])
    longest = as_float(model.max_age)
    return quadrature(jnp.hstack([longest * shares, jnp.minimum(as_vector(model.age_breakpoints), longest)]))


def _operator(model: Renewal, kernel: Kernel, schedule: Schedule, modes: int, panels: int) -> Callable[[Array], Array]:
    """The matrix of v ↦ ∫ exp(-λx) K(t, x) v(t - x) dx, as a function of λ."""
    ages, age_weights = _ages(model, panels)
    times, weights, frequency = jnp.zeros(1), jnp.ones(1), 0.0
    if schedule.period is not None:
        (times, weights), frequency = over_period(schedule.edges(), max(32, modes)), 2 * jnp.pi / schedule.period
    waves, lags = basis(frequency * times, modes), basis(frequency * ages, modes)
    cosines, sines = slice(1, modes + 1), slice(modes + 1, None)

    def matrix(rate: Scalar) -> Matrix:
        discounted = lags * (age_weights * jnp.exp(-rate * ages))[:, None]
        transform = lambda t: jnp.einsum("xij,xk->ikj", jax.vmap(kernel, (None, 0))(t, ages), discounted)
        g, now = jax.lax.map(transform, times, batch_size=32), waves[:, None, :, None] / 2**0.5
        # cos(a - b) and sin(a - b), expanded.
        image = jnp.concatenate(
            [
                g[:, :, :1],
                now[:, :, cosines] * g[:, :, cosines] + now[:, :, sines] * g[:, :, sines],
                now[:, :, sines] * g[:, :, cosines] - now[:, :, cosines] * g[:, :, sines],
            ],
            axis=2,
        )
        blocks = jnp.einsum("ta,tikj->aikj", weights[:, None] * waves, image)
        return blocks.reshape(blocks.shape[0] * blocks.shape[1], -1)

    return matrix


def _kernel_checks(model: Renewal, kernel: Kernel, schedule: Schedule, rate: Array) -> list[Check]:
    ages, weights = _ages(model, 64)
    times = jnp.zeros(1) if schedule.period is None else over_period(schedule.edges(), 8)[0]
    table = lambda ages: jax.vmap(lambda t: jax.vmap(lambda x: kernel(t, x))(ages))(times)
    mass = lambda values, ages: jnp.einsum("txij,x->ij", values, weights * jnp.exp(-rate * (ages - ages[0])))
    values, beyond = table(ages), ages + model.max_age
    tail = mass(table(beyond), ages) * jnp.exp(-rate * model.max_age)
    share = jnp.max(jnp.where(tail > 0, tail / mass(values, ages), 0))
    return [
        *rate_checks("The kernel of the Renewal", values, "at some time and age"),
        Check(
            share > _MOST_TAIL,
            Status.INVALID_PARAMETER,
            "The kernel has a share $0 of its weight beyond max_age. Raise max_age.",
            share,
        ),
    ]


def renewal_threshold(model: Renewal, method: R0Method, rtol: Array, request: Request) -> Estimate:
    if not isinstance(method, Floquet | Fourier | TimeAveraged):
        raise TypeError(f"A Renewal takes the default method, Fourier or TimeAveraged; got {type(method).__name__}.")

    def kernel(t: Array, x: Array) -> Array:
        with explained("The Renewal's kernel"):
            matrix = jnp.atleast_2d(as_float(model.kernel(t, x)))
        if matrix.shape != (len(matrix), len(matrix)):
            raise ValueError(f"kernel must return a number or a square matrix; got shape {matrix.shape}.")
        return matrix

    schedule = schedule_of(model)
    checks = schedule.checks(_OWNER) + parameter_checks(model)
    probes = as_float(model.max_age) * jnp.array([1e-3, 0.0137, 0.11, 0.37, 0.83])
    sampled = lambda t: {"the kernel": jax.vmap(kernel, (None, 0))(t, probes)}
    checks += check_time_dependence(sampled, schedule, any_failed(checks), _OWNER).checks
    times = jnp.linspace(0, 0 if schedule.period is None else schedule.period, 1 if schedule.period is None else 129)

    def solve(modes: int, panels: int) -> tuple[Array, Array]:
        modes = 0 if schedule.period is None else modes
        matrix = _operator(model, kernel, schedule, modes, panels)
        if request.for_growth:
            rate = falling_root(
                lambda rate: jnp.log(any_radius(matrix(rate))), as_float(0), 1 / as_float(model.max_age)
            )
            return rate, jnp.zeros(())
        value, vector = any_eigenpair(matrix(as_float(0)))
        vector = vector.reshape(2 * modes + 1, -1)
        angles = 2 * jnp.pi * times / (1 if schedule.period is None else schedule.period)
        incidence = basis(angles, modes) @ jnp.real(vector / jnp.sum(vector[0]))
        return jnp.abs(value), incidence / jnp.max(jnp.sum(incidence, axis=1))

    def refined(modes: int) -> tuple[Array, Array, Array]:
        # The coarser solve has other panels too, so that the difference includes the error of the quadrature.
        value, incidence = solve(modes, max(256, 4 * modes))
        return value, jax.lax.stop_gradient(jnp.abs(value - solve(modes // 2, max(127, 2 * modes))[0])), incidence

    floor = NEGLIGIBLE_GROWTH / as_float(model.max_age) if request.for_growth else 0
    unmet = lambda result: ~(result[1] <= rtol * jnp.maximum(jnp.abs(result[0]), floor))
    in_one_go = request.fast and request.robust  # as under vmap, where no second call can follow

    def answer() -> tuple[Array, Array, Array | None]:
        if not isinstance(method, Floquet):
            result = refined(method.modes if isinstance(method, Fourier) else 0)
        else:
            result = refined(_FAST_MODES if request.fast else _ROBUST_MODES)
            if in_one_go:
                result = jax.lax.cond(unmet(result), lambda: refined(_ROBUST_MODES), lambda: result)
        return result[0], result[1], result[2] if request.with_eigenfunction else None

    # A row can need some 60 MB.
    value, error, incidence = result = row_by_row(answer) if in_one_go else answer()
    rate = jnp.nan_to_num(value) if request.for_growth else as_float(0)
    checks += jax.lax.stop_gradient(_kernel_checks(model, kernel, schedule, rate))
    if not isinstance(method, Floquet):
        return Estimate(value, error, checks)
    message = worded(
        "The Renewal's kernel is resolved only to a relative error of $0. Declare its jumps in breakpoints and "
        "age_breakpoints, lower max_age if you can, or raise <rtol>."
    )
    checks.append(Check(unmet(result), Status.NOT_CONVERGED, message, error / jnp.abs(value)))
    return Estimate(value, error, checks, times, incidence)
