"""One look at every rate over a period: its sign, and whether it has fine detail."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.checks import Check
from jaxr0._core.runtime import Tolerance, as_float
from jaxr0._core.tracing.closure import Closed
from jaxr0._core.tracing.structure import Facts, facts_in_time, with_fast_trigonometry
from jaxr0._model.rates import ROUNDING, by_kind, rate_checks

from .mesh import Mesh
from .preparation import Prepared

_COARSER = 8  # the coarse grid has every eighth point of the fine one
_SMOOTH = Tolerance(9e-8)  # an averaging error below this is well within the default rtol


def _scan_period(prepared: Prepared, names: list[str]) -> tuple[dict[str, Array], dict[str, Array], Array]:
    """The least value and the mean size of each named rate, and the share of a mean that a coarse grid misses."""
    system = jax.lax.stop_gradient(prepared.system)
    edges = system.schedule.edges()
    mesh = Mesh.even(edges, 256 if prepared.sharp else 16).refined(2 * _COARSER)

    pick = lambda rates: {name: rates[name] for name in names}
    timed = Closed(lambda t: pick(with_fast_trigonometry(system.nonnegative, t)), edges[0])

    def visit(index: Array, totals: tuple) -> tuple:
        # Simpson's rule, on this grid and on every eighth point of it.
        piece, position, count = mesh.place(index, with_ends=True)
        rates = timed(mesh.time(piece, position / count))
        width = (edges[piece + 1] - edges[piece]) / (edges[-1] - edges[0]) / count

        def weight(stride: int) -> Array:
            inner = jnp.where(position % (2 * stride) == 0, 2, 4)
            return jnp.where(position % count == 0, 1, inner) * (position % stride == 0) * stride * width / 3

        least, fine, coarse = totals
        return (
            {name: jnp.minimum(least[name], rates[name]) for name in names},
            {name: fine[name] + weight(1) * rates[name] for name in names},
            {name: coarse[name] + weight(_COARSER) * rates[name] for name in names},
        )

    shapes = jax.eval_shape(lambda: timed(edges[0]))
    zeros = {name: jnp.zeros(shapes[name].shape) for name in names}
    least, fine, coarse = jax.lax.fori_loop(0, mesh.total + mesh.counts.size, visit, (zeros, zeros, zeros))
    averaging_error = as_float(0)
    for name in names if prepared.sharp else ():
        gap = jnp.abs(fine[name] - coarse[name])
        averaging_error = jnp.maximum(averaging_error, jnp.max(jnp.where(gap > 0, gap / jnp.abs(fine[name]), 0)))
    return least, fine, averaging_error


class Survey(NamedTuple):
    """The checks that the rates are finite and not negative, and how hard they are to integrate."""

    checks: list[Check]
    averaging_error: Array  # relative, of the mean rates over 512 points; infinite with an undeclared kink

    @property
    def rough(self) -> Array:
        """Whether the rates have too much detail for a coarse grid."""
        return self.averaging_error > _SMOOTH()


def survey(prepared: Prepared) -> Survey:
    system = jax.lax.stop_gradient(prepared.system)
    facts: dict[str, Facts] = facts_in_time(system.nonnegative)
    least = sizes = system.nonnegative(system.schedule.origin())
    averaging_error = as_float(0)
    timed = [name for name in facts if facts[name].timed]
    if timed and system.schedule.period is not None:
        lowest, means, averaging_error = _scan_period(prepared, timed)
        least, sizes = least | lowest, sizes | means

    checks = []
    for name in (name for name in facts if not facts[name].zero):
        rate = least[name] + 0 * sizes[name]  # the mean shows an infinity that the least value hides
        noise = ROUNDING() * jnp.abs(sizes[name])
        checks.append(rate_checks(f"In {system.owner}, {name}", rate, "near the disease-free state", noise=noise))
    return Survey(by_kind(checks), jnp.where(prepared.has_kinks, jnp.inf, averaging_error))
