"""R0 by Floquet theory: the default method."""

import jax.numpy as jnp
from jax import Array

from jaxr0._core.runtime import epsilon
from jaxr0._threshold.linearisation.averaged import growth_without_F, never_clears, never_leave_checks, next_generation
from jaxr0._threshold.linearisation.linearised import Linearised

from .method import Estimate, Request
from .perron import abscissa, abscissa_signed, perron


def without_seasons(system: Linearised, matrices: tuple[Array, Array], request: Request) -> Estimate:
    """The ordinary next-generation matrix."""
    F, V = matrices
    if request.for_growth:
        value = abscissa_signed(F - V) if system.signed else abscissa(F - V)[0]
        return Estimate(value, 100 * epsilon() * jnp.max(jnp.abs(V)), [])
    if system.signed:
        value, offspring = perron(F[: system.physical] @ jnp.linalg.solve(V, system.entry))
    else:
        value, offspring = perron(next_generation(F, V))
    checks = never_leave_checks(system, never_clears(growth_without_F(system.with_exponential_stays(V))))
    estimate = Estimate(value, 100 * epsilon() * value, checks)
    if not request.with_eigenfunction:
        return estimate
    infected = jnp.linalg.solve(V, system.entry @ offspring)[: system.physical]
    return estimate._replace(times=jnp.zeros(1), eigenfunction=(infected / jnp.sum(infected))[None])
