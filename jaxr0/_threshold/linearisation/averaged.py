"""Systems with constant coefficients: the ordinary next-generation matrix, and time averages."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.checks import Check, Status
from jaxr0._core.linalg import invert_m_matrix
from jaxr0._core.runtime import epsilon
from jaxr0._threshold.perron import dominant

from .linearised import Linearised
from .mesh import Mesh


def mean_matrices(system: Linearised, mesh: Mesh) -> tuple[Array, Array]:
    """F and V averaged over a period, by the midpoint rule, and with any delays as plain rates."""

    def add(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        (_, t, _), width = mesh.step(index)
        share = width / (mesh.edges[-1] - mesh.edges[0])
        F, V = system.matrices(t)
        return sums[0] + share * F, sums[1] + share * V

    F, V = jax.lax.fori_loop(0, mesh.total, add, (jnp.zeros((system.size, system.size)),) * 2)
    return system.with_exponential_stays(F), system.with_exponential_stays(V)


def next_generation(F: Array, V: Array) -> Array:
    return F @ invert_m_matrix(V)


def growth_without_F(V: Array) -> Array:
    """For each compartment, how infection there grows with F removed, relative to the fastest rate."""
    V = jax.lax.stop_gradient(V)
    fastest = 2 * jnp.max(jnp.abs(jnp.diag(V)))
    step = jnp.eye(len(V)) - V / jnp.where(fastest > 0, fastest, 1)
    return dominant(jnp.log(jnp.maximum(step, 0))).log_radius_through


def never_clears(growth_without_F: Array) -> Array:
    return growth_without_F > -1e3 * epsilon()


def never_leave_checks(system: Linearised, trapped: Array) -> list[Check]:
    checks = []
    for name, flags in system.physical_parts(trapped).items():
        place = f"{name!r}" if not flags.ndim else f"element $0 of {name!r}"
        message = (
            f"In {system.owner}, the infected in {place} never leave, or multiply through flows that are not "
            "counted as new infections, so R0 is infinite. Give them a recovery or a death, take the "
            "compartment out of `infected`, or count those flows."
        )
        checks.append(Check(flags, Status.INFECTED_NEVER_LEAVE, message, jnp.argmax(flags)))
    return checks
