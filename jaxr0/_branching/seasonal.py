"""The branching process of a `MatrixModel`, stepped back a season at a time.

In season t, an individual of type j has offspring with the generating function gⱼ(t, ·), and survives as type i with
probability Bᵢⱼ(t). Its lineage dies out if those of its offspring and its own all do, so the chance Y that it lasts
obeys

    1 - Yⱼ(t) = gⱼ(t, 1 - Y(t + 1)) · (1 - Σᵢ Bᵢⱼ(t) Yᵢ(t + 1))

(Bacaër and Ait Dads 2014, J. Math. Biol. 68:533, §3.2). By default the offspring are Poisson.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxr0._core.autodiff import in_both_modes
from jaxr0._core.batching import select
from jaxr0._core.checks import Check, Status, any_failed, first_where
from jaxr0._core.runtime import Tolerance, as_float, epsilon, smallest
from jaxr0._core.shapes import Column
from jaxr0._core.tracing.closure import Closed
from jaxr0._model.matrix_model import MatrixModel, season_check, seasonal_matrices
from jaxr0._model.mistakes import explained
from jaxr0._model.parameters import parameter_checks

from .fixed_point import FINEST_RTOL, Chances, Recurrence, lasting_chances

_RULES = [np.polynomial.legendre.leggauss(nodes) for nodes in (6, 12)]  # two, so that each checks the other
_RULES_AGREE = Tolerance(2e-12)  # relative: the integral is used only where it is exact but for rounding
_PLAIN_AGREES = Tolerance(1.5e-8)  # absolute: 1 - g must confirm it, lest both rules miss a steep part
_LAW_ROUNDING = Tolerance(4e-10)  # room for the rounding of a user's generating function


class _Year(Recurrence):
    """Back through all the seasons of a year. `survival` is B."""

    offspring_die_out: Closed  # g(season, 1 - Y), as a function of the season and Y
    survival: Float[Array, "seasons n n"]

    @property
    def owners(self) -> np.ndarray:
        return np.arange(self.survival.shape[1])

    def _through_offspring(self, season: Array, later: Chances) -> Column:
        """1 - g, on the scale of `later.shape`. Where that cancels, it is the integral of the slope."""
        scale, offspring_die_out = jnp.exp(later.log_scale), lambda chances: self.offspring_die_out(season, chances)
        slope = jax.vmap(
            lambda node: jax.jvp(offspring_die_out, ((1 + node) / 2 * later.survival,), (-later.shape,))[1]
        )
        coarse, fine = (weights / 2 @ slope(as_float(nodes)) for nodes, weights in _RULES)
        plain = 1 - offspring_die_out(later.survival)
        resolved = jnp.abs(fine - coarse) <= _RULES_AGREE() * fine
        resolved &= jnp.abs(fine * scale - plain) <= _PLAIN_AGREES()
        return jnp.where(resolved, fine, plain / jnp.where(resolved, 1, jnp.maximum(scale, smallest())))

    def step_back(self, later: Chances, season: Array) -> Chances:
        offspring_die_out, survival = self.offspring_die_out(season, later.survival), self.survival[season]
        shape = self._through_offspring(season, later) + offspring_die_out * (later.shape @ survival)
        death = 1 - jnp.sum(survival, axis=0)
        death -= jax.lax.stop_gradient(jnp.where(death < 4 * epsilon(), death, 0))
        largest = jax.lax.stop_gradient(jnp.max(shape))
        largest = jnp.where(largest > 0, largest, 1)
        return Chances(
            shape / largest,
            later.log_scale + jnp.log(largest),
            offspring_die_out * (death + later.extinction @ survival),
        )

    def by_season(self, at_end: Chances) -> Chances:
        def step(later: Chances, season: Array) -> tuple[Chances, Chances]:
            now = self.step_back(later, season)
            return now, now

        return jax.lax.scan(step, at_end, jnp.arange(len(self.survival), dtype=jnp.int32), reverse=True)[1]

    def __call__(self, later: Chances, tolerance: Array, forward_only: bool) -> tuple[Chances, list[Check]]:
        return jax.tree.map(lambda seasons: seasons[0], self.by_season(later)), []


def _law_checks(year: _Year, births: Float[Array, "seasons n n"]) -> list[Check]:
    """A generating function is 1 at 1, has the births as its slopes there, and is a probability at 0."""
    seasons, none = jnp.arange(len(births), dtype=jnp.int32), jnp.zeros(births.shape[1])
    total, childless = (jax.vmap(year.offspring_die_out, (0, None))(seasons, chances) for chances in (none, none + 1))
    means = -jax.vmap(jax.jacfwd(year.offspring_die_out, 1), (0, None))(seasons, none).swapaxes(1, 2)
    improper = ~((jnp.abs(total - 1) <= _LAW_ROUNDING()) & (childless >= -4 * epsilon()) & (childless <= total))
    differs = ~(jnp.abs(means - births) <= _LAW_ROUNDING() * births)
    rule = "offspring must be a generating function: 1 at x = 1, and from 0 to 1 at x = 0. It gives $0 and $1."
    mismatch = "The offspring law has a mean of $0 where births has $1. They must agree, in every season."
    return [
        Check(improper, Status.INVALID_PARAMETER, rule, first_where(improper, total), first_where(improper, childless)),
        Check(differs, Status.INVALID_PARAMETER, mismatch, first_where(differs, means), first_where(differs, births)),
    ]


def _year_of(model: MatrixModel) -> tuple[_Year, list[Check]]:
    births, survival = seasonal_matrices(model)

    def offspring_die_out(season: Array, chances: Array) -> Array:
        if model.offspring is None:
            return jnp.exp(-chances @ births[season])
        values = jnp.atleast_1d(as_float(model.offspring(season, births[season], 1 - chances)))
        if values.shape != chances.shape:
            raise ValueError(f"offspring must return a number for each of {chances.size} types; got {values.shape}.")
        return values

    with explained("The MatrixModel's offspring"):
        law = Closed(offspring_die_out, jnp.int32(0), jnp.zeros(births.shape[1]))
    year = _Year(as_float(4 * epsilon() * (1 + len(births))), as_float(0), law, survival)
    own = [] if model.offspring is None else _law_checks(*jax.lax.stop_gradient((year, births)))
    return year, parameter_checks(model) + own


def _standstill_check(year: _Year, lasting: Chances) -> Check:
    """Refuse a lineage that neither dies nor multiplies: it lasts, but the fixed point would give it no chance."""
    year, start = jax.lax.stop_gradient(year), Chances.certain(year.owners)
    later = jax.lax.fori_loop(0, year.owners.size, lambda _, later: year(later, year.finest, True)[0], start)
    stands = (later.extinction == 0) & (lasting.survival < 0.5)
    message = "In the MatrixModel, a lineage of type $0 never dies and never grows. Give it a chance of dying."
    return Check(stands, Status.INFECTED_NEVER_LEAVE, message, jnp.argmax(stands))


def _back_from(inputs: tuple[_Year, Array, Array]) -> tuple[Array, Array]:
    year, seasons, until = inputs

    def step(done: Array, state: tuple[Chances, Chances]) -> tuple[Chances, Chances]:
        season = until - 1 - done
        now = year.step_back(state[0], season % len(year.survival))
        return now, jax.vmap(select, (0, None, 0))(seasons == season, now, state[1])

    end = Chances.certain(year.owners)
    wanted = jax.vmap(lambda _: end)(seasons)
    wanted = jax.lax.fori_loop(jnp.int32(0), until - jnp.min(seasons), step, (end, wanted))[1]
    return wanted.survival, wanted.accurate_extinction


def discrete_chances(
    model: MatrixModel, ts: Float[Array, " times"], until: Array | None, skip: Array
) -> tuple[Float[Array, "times types"], Float[Array, "times types"], list[Check]]:
    """The chances of survival and of extinction, as times × types, for one present at the start of a season."""
    year, checks = _year_of(model)
    checks += [season_check("t", ts)] + ([] if until is None else [season_check("until", until)])
    skip |= any_failed(checks)
    whole = lambda times: jnp.where(skip, 0, times).astype(jnp.int32)
    if until is not None:
        return *in_both_modes(_back_from)((year, whole(ts), whole(until))), checks
    lasting, _, found = lasting_chances(year, as_float(FINEST_RTOL()), skip, "the MatrixModel")
    seasons, wanted = year.by_season(lasting), whole(ts) % len(year.survival)
    checks += [*found, _standstill_check(year, lasting)]
    return seasons.survival[wanted], seasons.accurate_extinction[wanted], checks
