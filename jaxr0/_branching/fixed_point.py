"""The chance that a lineage lasts for ever: the largest fixed point of the map that steps it back in time.

The map is increasing and concave, so Newton's method falls from 1 to that point, even at the
threshold, where waiting would never end. All is in relative terms, so that a deep trough keeps
its digits. A chance that cannot be told from zero becomes exactly zero.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxr0._core.autodiff import by_rule_only, jvp_along
from jaxr0._core.batching import select
from jaxr0._core.checks import Check, Status, any_failed
from jaxr0._core.linalg import invert_m_matrix
from jaxr0._core.messages import worded
from jaxr0._core.runtime import as_float, epsilon, smallest

_MOST_PASSES = 200
_LOOSEST = 1e-5
_ERROR_PER_TOLERANCE = 30  # what the steps of one pass add up to


class Chances(NamedTuple):
    """For one individual of each type, the chance of descendants is `shape * exp(log_scale)`."""

    shape: Array
    log_scale: Array
    extinction: Array  # one minus that chance, kept apart for its digits when it is small

    @property
    def survival(self) -> Array:
        return self.shape * jnp.exp(self.log_scale)[..., None]

    @property
    def accurate_extinction(self) -> Array:
        return jnp.where(self.survival < 0.5, 1 - self.survival, self.extinction)

    @staticmethod
    def certain(owners: np.ndarray) -> "Chances":
        return Chances(as_float(owners == np.arange(owners.size)), as_float(0), jnp.zeros(owners.size))


class Recurrence(eqx.Module):
    """A step back in time, by a year or by a generation."""

    rounding: Array  # the relative error of a step, at best
    finest: Array  # the tightest useful tolerance; 0 if a step is exact

    @property
    @abc.abstractmethod
    def owners(self) -> np.ndarray:
        """For each state, the type that it belongs to. See `Linearised.owners`."""

    @abc.abstractmethod
    def __call__(self, later: Chances, tolerance: Array, forward_only: bool) -> tuple[Chances, list[Check]]: ...


def _is_signed(owners: np.ndarray) -> bool:
    return owners.max() + 1 < owners.size


def _sizes(values: Array, owners: np.ndarray) -> Array:
    """The states that hold a delay's ages change sign, so they are measured by the largest of their type."""
    if not _is_signed(owners):
        return jnp.abs(values)
    return jnp.max(jnp.where(owners[:, None] == owners, jnp.abs(values), 0), axis=1)


def _amplification(matrix: Array, owners: np.ndarray) -> Array:
    """(1 - matrix)⁻¹. The offset keeps a type that is exactly critical from spoiling the others."""
    gap = (1 + 2 * epsilon()) * jnp.eye(len(matrix)) - matrix
    return jnp.linalg.inv(gap) if _is_signed(owners) else invert_m_matrix(gap)


def _from_shape(shape: Array, log_scale: Array, owners: np.ndarray) -> Chances:
    return Chances(shape, log_scale, Chances.certain(owners).shape - shape * jnp.exp(log_scale))


class _Search(NamedTuple):
    chances: Chances
    tolerance: Array
    from_above: Array  # the search is known to have started above the fixed point
    settled: Array
    passes: Array
    checks: list[Check]


def _newton_pass(recurrence: Recurrence, now: _Search, rtol: Array) -> _Search:
    owners, (shape, log_scale, _) = recurrence.owners, now.chances
    size = _sizes(shape, owners)

    def image(change: Array) -> tuple:
        earlier, checks = recurrence(_from_shape(shape + size * change, log_scale, owners), now.tolerance, True)
        rescaled = earlier.shape * jnp.exp(earlier.log_scale - jax.lax.stop_gradient(earlier.log_scale))
        return (rescaled, earlier.extinction), (earlier, checks)

    (response, extinction_response), (earlier, checks) = jax.jacfwd(image, has_aux=True)(jnp.zeros_like(shape))
    present = _sizes(earlier.shape, owners) > smallest() / epsilon() ** 0.4
    unit = jnp.where(present, _sizes(earlier.shape, owners), 1)
    before, after = shape / jnp.where(size > 0, size, 1), present * earlier.shape / unit
    shrinkage = jnp.where(present & (size > 0), jnp.exp(earlier.log_scale - log_scale + jnp.log(unit / size)), 0)

    # The new guess, as a share of the image, comes from the map's curvature without any cancellation.
    elasticities = jnp.where(present[:, None], response / unit[:, None], 0)
    amplification = _amplification(elasticities * shrinkage, owners)
    guess = amplification @ (after - elasticities @ before)
    noise, condition = _ERROR_PER_TOLERANCE * now.tolerance, jnp.maximum(jnp.max(jnp.abs(amplification @ after)), 1)
    error_bound = _sizes(amplification @ (after * (noise * _sizes(guess, owners) + recurrence.rounding)), owners)
    same_type = as_float(owners[:, None] == owners)
    share, share_error = same_type @ (guess * after), error_bound * (same_type @ after**2)
    alive = present & (share > 4 * share_error)
    # Only from far below the fixed point does Newton's method go negative.
    start_again = ~now.from_above & jnp.any(share < -share_error)
    guess = jnp.where(alive, guess, 0)

    change = guess * shrinkage - before
    move = jnp.where(alive == (size > 0), jnp.abs(change), 1)
    # The error left after a Newton step is about the square of the step.
    still = jnp.all(move <= jnp.maximum(jnp.sqrt(rtol) / 10, alive * error_bound))
    wanted = jnp.maximum(rtol / (2 * _ERROR_PER_TOLERANCE * condition), recurrence.finest)
    tolerance = jnp.maximum(wanted, _LOOSEST * jnp.minimum(jnp.max(move), 1) ** 3 / condition)
    # Near the threshold, loose steps could take a lineage that lasts for one that does not.
    trusted = ~start_again & ((condition * noise < 0.01) | (now.tolerance <= 2 * recurrence.finest))

    largest = jnp.max(jnp.abs(guess) * unit)
    largest = jnp.where(largest > 0, largest, 1)
    log_scale = jnp.where(jnp.any(alive), earlier.log_scale + jnp.log(largest), 0)
    improved = Chances(guess * unit / largest, log_scale, earlier.extinction + extinction_response @ change)
    return _Search(
        select(trusted, improved, select(start_again, Chances.certain(owners), now.chances)),
        jnp.where(
            recurrence.finest > 0, jnp.where(trusted, tolerance, jnp.fmax(now.tolerance / 100, recurrence.finest)), 0
        ),
        now.from_above | start_again,
        trusted & (~jnp.any(alive) | (still & (now.tolerance <= 2 * wanted))) & jnp.all(jnp.isfinite(earlier.shape)),
        now.passes + 1,
        checks,
    )


@jax.custom_jvp
def _attach(recurrence: Recurrence, found: Chances, tolerance: Array) -> Chances:
    """`found`, with the derivatives that the fixed-point equation gives it."""
    return by_rule_only(found, recurrence)


def _attach_rule(primals: tuple, tangents: tuple) -> tuple[Chances, Chances]:
    (recurrence, _, tolerance), found = primals, _attach(*primals)
    owners = recurrence.owners
    size = jax.lax.stop_gradient(_sizes(found.shape, owners))
    # A type with no chance may gain one, but only through another that has some.
    size = jnp.where(size > 0, size, jnp.max(size))

    def image(recurrence: Recurrence, change: Array) -> tuple[Array, Array]:
        earlier, _ = recurrence(_from_shape(found.shape + size * change, found.log_scale, owners), tolerance, False)
        return earlier.shape * jnp.exp(earlier.log_scale - found.log_scale) / jnp.where(
            size > 0, size, 1
        ), earlier.extinction

    none = jnp.zeros_like(size)
    response, extinction_response = jax.jacfwd(image, argnums=1)(recurrence, none)
    _, (directly, extinction_directly) = jvp_along(lambda recurrence: image(recurrence, none), recurrence, tangents[0])
    change = _amplification(response, owners) @ directly
    return found, Chances(
        size * change, jnp.zeros_like(found.log_scale), extinction_directly + extinction_response @ change
    )


_attach.defjvp(_attach_rule, symbolic_zeros=True)


def lasting_chances(
    recurrence: Recurrence, rtol: Array, skip: Array, owner: str, guess: Array | None = None
) -> tuple[Chances, Array, list[Check]]:
    """The fixed point, the tolerance that its steps needed, and what may have gone wrong.

    A `guess` that is likely above the fixed point takes the place of 1 as the start.
    """
    frozen, rtol = jax.lax.stop_gradient((recurrence, as_float(rtol)))
    tolerance = jnp.where(frozen.finest > 0, jnp.maximum(_LOOSEST, frozen.finest), 0)
    first = Chances.certain(recurrence.owners)
    first = first if guess is None else first._replace(shape=guess)
    start = _Search(first, tolerance, jnp.asarray(guess is None), jnp.asarray(False), jnp.int32(0), [])
    # Jitted, so that finding the shape of its checks does not trace it twice.
    improve = jax.jit(_newton_pass)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(improve, frozen, start, rtol).checks)
    end = jax.lax.while_loop(
        lambda now: ~(skip | now.settled | any_failed(now.checks)) & (now.passes < _MOST_PASSES),
        lambda now: improve(frozen, now._replace(checks=[]), rtol),
        start._replace(checks=blank),
    )
    message = f"The chance of an outbreak of {owner} did not converge. "
    message += worded("Raise <rtol>, or ask for the risk `until` a date.")
    checks = [*end.checks, Check(~end.settled, Status.NOT_CONVERGED, message)]
    found = _attach(recurrence, end.chances, end.tolerance)
    return found._replace(extinction=found.accurate_extinction), end.tolerance, checks
