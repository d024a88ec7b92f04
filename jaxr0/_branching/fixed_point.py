"""The chance that a lineage lasts for ever: the largest fixed point Y = P(Y) of the map P that steps it back in time.

That point is 0 if R0 ≤ 1, and otherwise positive (Bacaër and Ait Dads 2014, J. Math. Biol. 68:533, §2). Iterating P
converges ever more slowly as R0 nears 1, so this uses Newton's method:

    Y ← (I - P'(Y))⁻¹ (P(Y) - P'(Y) Y).

P is increasing and concave, so from Y = 1 the iterates fall to the largest fixed point. A general solver could stop at
0, which is always one, and would lose a chance of 1e-300 in its absolute tolerance. Here each type is measured against
its own size, and a chance within its error bound of zero becomes exactly zero. Derivatives follow from
dY = (I - P'(Y))⁻¹ dP.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxr0._core.autodiff import by_rule_only, jvp_along
from jaxr0._core.batching import select
from jaxr0._core.checks import Check, Status, any_failed
from jaxr0._core.linalg import invert_m_matrix
from jaxr0._core.messages import worded
from jaxr0._core.runtime import Tolerance, as_float, epsilon, smallest
from jaxr0._core.shapes import Column, Flag, Index, Matrix, Scalar

_MOST_PASSES = 200  # at R0 = 1 the root is double, and each pass only halves the chance
_LOOSEST = 1e-5  # the tolerance of the first passes, which need only get near
_CLEAR_OF_ZERO = 4  # a chance counts as positive once it is this many times its error bound
_MOST_NOISE = 0.01  # the relative error, once amplified, at which a pass is done again with tighter steps
_ABOVE_FLOOR = Tolerance(5.5e-7)  # a type within this factor of underflow may be just the floor that `backward` keeps
FINEST_RTOL = Tolerance(7e-11)  # asked where only rounding limits a solve; it leaves five digits for errors to grow
_ERROR_PER_TOLERANCE = 30  # what the steps of one pass add up to


class Chances(NamedTuple):
    """For one individual of each type, the chance of descendants is `shape * exp(log_scale)`."""

    shape: Float[Array, "*times n"]
    log_scale: Float[Array, " *times"]
    extinction: Float[Array, "*times n"]  # one minus that chance, kept apart for its digits when it is small

    @property
    def survival(self) -> Array:
        return self.shape * jnp.exp(self.log_scale)[..., None]

    @property
    def accurate_extinction(self) -> Array:
        """From whichever of the two probabilities is smaller and so has kept its digits."""
        return jnp.where(self.survival < 0.5, 1 - self.survival, self.extinction)

    @staticmethod
    def certain(owners: np.ndarray) -> "Chances":
        """Y = 1: the chances at the end. A delay's hidden states are not individuals, and have 0."""
        return Chances(as_float(owners == np.arange(owners.size)), as_float(0), jnp.zeros(owners.size))


class Recurrence(eqx.Module):
    """The map P: a step back in time, by a period or by a generation."""

    rounding: Scalar  # the relative error of a step, at best
    finest: Scalar  # the tightest useful tolerance; 0 if a step is exact

    @property
    @abc.abstractmethod
    def owners(self) -> np.ndarray:
        """For each state, the type that it belongs to. See `Linearised.owners`."""

    @abc.abstractmethod
    def __call__(self, later: Chances, tolerance: Array, forward_only: bool) -> tuple[Chances, list[Check]]:
        """P(later), to `tolerance`. With `forward_only`, reverse mode is not needed."""


def _is_signed(owners: np.ndarray) -> bool:
    return owners.max() + 1 < owners.size


def _sizes(values: Column, owners: np.ndarray) -> Column:
    """The states that hold a delay's ages change sign, so they are measured by the largest of their type."""
    if not _is_signed(owners):
        return jnp.abs(values)
    return jnp.max(jnp.where(owners[:, None] == owners, jnp.abs(values), 0), axis=1)


def _amplification(matrix: Matrix, owners: np.ndarray) -> Matrix:
    """(1 - matrix)⁻¹. The offset keeps a type that is exactly critical from spoiling the others."""
    gap = (1 + 2 * epsilon()) * jnp.eye(len(matrix)) - matrix
    return jnp.linalg.inv(gap) if _is_signed(owners) else invert_m_matrix(gap)


def _from_shape(shape: Column, log_scale: Scalar, owners: np.ndarray) -> Chances:
    return Chances(shape, log_scale, Chances.certain(owners).shape - shape * jnp.exp(log_scale))


class _Search(NamedTuple):
    """The state of Newton's method. `tolerance` is that of the next evaluation of P."""

    chances: Chances
    tolerance: Scalar
    from_above: Flag  # the search is known to have started above the fixed point
    settled: Flag
    passes: Index
    checks: list[Check]


def _newton_pass(recurrence: Recurrence, now: _Search, rtol: Array) -> _Search:
    """One Newton step, with `before` as Y in units of itself, and `after` as P(Y) in units of itself."""
    owners, (shape, log_scale, _) = recurrence.owners, now.chances
    size = _sizes(shape, owners)

    def image(change: Array) -> tuple:
        earlier, checks = recurrence(_from_shape(shape + size * change, log_scale, owners), now.tolerance, True)
        rescaled = earlier.shape * jnp.exp(earlier.log_scale - jax.lax.stop_gradient(earlier.log_scale))
        return (rescaled, earlier.extinction), (earlier, checks)

    (response, extinction_response), (earlier, checks) = jax.jacfwd(image, has_aux=True)(jnp.zeros_like(shape))
    present = _sizes(earlier.shape, owners) > smallest() / _ABOVE_FLOOR()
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
    alive = present & (share > _CLEAR_OF_ZERO * share_error)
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
    trusted = ~start_again & ((condition * noise < _MOST_NOISE) | (now.tolerance <= 2 * recurrence.finest))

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
    recurrence: Recurrence, rtol: Array, skip: Flag, owner: str, guess: Column | None = None
) -> tuple[Chances, Scalar, list[Check]]:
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
