"""R0 with constant rates: the spectral radius of the next-generation matrix F V⁻¹.

The growth rate is the rightmost eigenvalue of F - V. See van den Driessche and Watmough (2002, Math. Biosci. 180:29).
Every method comes here for a model without a period, since this is exact.
"""

import jax.numpy as jnp

from jaxr0._core.runtime import epsilon
from jaxr0._core.shapes import Matrix
from jaxr0._threshold.linearisation.averaged import growth_without_F, never_clears, never_leave_checks, next_generation
from jaxr0._threshold.linearisation.linearised import Linearised

from .method import Estimate, Request
from .perron import abscissa, abscissa_signed, perron

_ROUNDINGS = 100  # the error reported, in units of the working precision: there is none but rounding


def without_seasons(system: Linearised, matrices: tuple[Matrix, Matrix], request: Request) -> Estimate:
    """`matrices` are the F and V to use: those at one time, or their averages."""
    F, V = matrices
    if request.for_growth:
        value = abscissa_signed(F - V) if system.signed else abscissa(F - V)[0]
        return Estimate(value, _ROUNDINGS * epsilon() * jnp.max(jnp.abs(V)), [])
    if system.signed:
        value, offspring = perron(F[: system.physical] @ jnp.linalg.solve(V, system.entry))
    else:
        value, offspring = perron(next_generation(F, V))
    checks = never_leave_checks(system, never_clears(growth_without_F(system.with_exponential_stays(V))))
    estimate = Estimate(value, _ROUNDINGS * epsilon() * value, checks)
    if not request.with_eigenfunction:
        return estimate
    infected = jnp.linalg.solve(V, system.entry @ offspring)[: system.physical]
    return estimate._replace(times=jnp.zeros(1), eigenfunction=(infected / jnp.sum(infected))[None])
