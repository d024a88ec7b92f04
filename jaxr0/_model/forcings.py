"""Functions of time whose numbers are parameters, and which announce their own jumps."""

import abc

import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from jaxr0._core.checks import Check, Status, first_where
from jaxr0._core.runtime import as_float
from jaxr0._core.tracing.structure import ANNOUNCED

from .parameters import Parameterised, parameter


class Forcing(Parameterised):
    """The base class of the functions of time, such as `Sinusoid` and `Steps`. Its fields are parameters.

    A subclass defines `__call__(t)` in JAX. If it jumps, it also defines `breakpoints()`, which
    returns the times of the jumps. They recur if it has a `period`, and otherwise happen once.
    Hold it as a field of a model, so that its jumps are seen.
    """

    @abc.abstractmethod
    def __call__(self, t: ArrayLike) -> Array: ...


class Sinusoid(Forcing):
    """`mean * (1 + epsilon * cos(2π t / period - phase))`, highest at `t = period * phase / 2π`."""

    mean: ArrayLike = parameter(domain="nonnegative")
    epsilon: ArrayLike = parameter(domain="fraction")
    period: ArrayLike = parameter(domain="positive")
    phase: ArrayLike = parameter(0.0, domain="angle")

    def __call__(self, t: ArrayLike) -> Array:
        return as_float(self.mean) * (1 + self.epsilon * jnp.cos(2 * jnp.pi / self.period * t - self.phase))


class FourierSeries(Forcing):
    """`mean + Σ cosines[k-1] cos(2π k t / period) + sines[k-1] sin(2π k t / period)`, k = 1, 2, ..."""

    mean: ArrayLike
    cosines: ArrayLike
    sines: ArrayLike
    period: ArrayLike = parameter(domain="positive")

    def __call__(self, t: ArrayLike) -> Array:
        angle = 2 * jnp.pi / self.period * as_float(t)[..., None]
        total = as_float(self.mean)
        for wave, weights in ((jnp.cos, self.cosines), (jnp.sin, self.sines)):
            weights = jnp.atleast_1d(as_float(weights))
            total += jnp.sum(weights * wave(angle * jnp.arange(1, weights.size + 1)), axis=-1)
        return total


class _Knots(Forcing):
    times: Array
    values: Array
    period: ArrayLike = parameter(domain="positive")

    def _checks(self) -> list[Check]:
        name, times, values = type(self).__name__, jnp.shape(self.times), jnp.shape(self.values)
        if len(times) != 1 or times == (0,) or values[:1] != times:
            raise ValueError(
                f"{name} needs a list of times and one value for each; "
                f"got times of shape {times} and values of shape {values}."
            )
        disordered = jnp.diff(self.times, append=self.times[:1] + self.period) < 0
        message = f"The times of {name} must increase and span at most one period; they do not after $0."
        return [Check(disordered, Status.INVALID_PARAMETER, message, first_where(disordered, self.times))]

    def breakpoints(self) -> Array:
        return self.times

    def _locate(self, t: ArrayLike) -> tuple[Array, Array]:
        """The last knot at or before `t`, and the time since it."""
        offsets, elapsed = self.times - self.times[0], (as_float(t) - self.times[0]) % self.period
        current = jnp.sum(offsets[1:] <= elapsed[..., None], axis=-1)
        return current, elapsed - offsets[current]


class Steps(_Knots):
    """A periodic step function, such as school terms.

    `values[k]` holds from `times[k]` until the next time; the last runs on into the next
    period. A value may be an array, such as a contact matrix.
    """

    def __call__(self, t: ArrayLike) -> Array:
        return self.values[self._locate(t)[0]]


class Interpolation(_Knots):
    """Straight lines through measurements.

    The last measurement joins the first one of the next period.
    """

    def __call__(self, t: ArrayLike) -> Array:
        current, elapsed = self._locate(t)
        share = elapsed / jnp.diff(self.times, append=self.times[:1] + self.period)[current]
        share = share.reshape(share.shape + (1,) * (self.values.ndim - 1))
        here, following = self.values[current], self.values[(current + 1) % self.times.size]
        return checkpoint_name(here + share * (following - here), ANNOUNCED)


class Switch(Forcing):
    """`before` until `time`, and `after` from then on: a lockdown, or a campaign.

    It happens once, also in a seasonal model. R0 is that before the switch.
    """

    time: ArrayLike
    before: ArrayLike
    after: ArrayLike

    def __call__(self, t: ArrayLike) -> Array:
        return jnp.where(as_float(t) < self.time, self.before, self.after)

    def breakpoints(self) -> ArrayLike:
        return self.time
