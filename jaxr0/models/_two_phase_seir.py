from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxr0 import Fixed, Flow, Gamma, Model, Stay, parameter, simulate

_CLOSE_ENOUGH = 0.05


class Approximation(NamedTuple):
    value: Array
    error: Array  # relative to the root of the final-size equation
    holds: Array  # the error is within 5%


def _provided(condition: ArrayLike, message: str) -> Array:
    """A factor of 1. If the condition fails: an error, or under `jit` and `vmap` a NaN."""
    try:
        if not jnp.all(jnp.asarray(condition)):
            raise ValueError(message)
    except jax.errors.TracerBoolConversionError:
        pass
    return jnp.where(condition, 1.0, jnp.nan)


@jax.jit
def _yet_to_be_removed(infected: Array, susceptible: Array, pressure: Array) -> Array:
    """The largest x = infected + susceptible (1 - exp(-pressure x)). Newton's method falls to it from above."""
    excess = lambda x: x - infected + susceptible * jnp.expm1(-pressure * x)

    def improve(_: Array, x: Array) -> Array:
        slope = 1 - susceptible * pressure * jnp.exp(-pressure * x)
        return jnp.where(slope > 0, x - excess(x) / slope, x)

    solve = lambda _, start: jax.lax.fori_loop(0, 100, improve, start)
    start = 1.0 * infected + susceptible + 0 * pressure
    return jax.lax.custom_root(excess, start, solve, lambda slope, y: y / slope(jnp.ones_like(y)))


class TwoPhaseSEIR(Model):
    """COVID-19 in France, before and after a lockdown (Bacaër 2020), in days from the first case.

    From `switch_time` on, the transmission rate is divided by `q`; R0 is that before. The
    default rate follows from a growth rate of 0.225 a day. A share of those who leave `I`
    is confirmed, and takes the flow "confirmation".
    """

    transmission_rate: float = parameter((0.225 + 1) * (1 + 0.225 / 0.25), domain="nonnegative")
    q: float = parameter(1.7, domain="positive")
    switch_time: float = 43.2
    onset_rate: float = parameter(0.25, domain="positive")
    removal_rate: float = parameter(1, domain="positive")
    confirmed_fraction: float = parameter(0.5, domain="fraction")
    population: float = parameter(65e6, domain="positive")
    initial_exposed: float = parameter(1, domain="nonnegative")
    initial_infectious: float = parameter(0, domain="nonnegative")
    initial_removed: float = parameter(0, domain="nonnegative")
    t0: float = 0

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")
    observe = "confirmation"
    free = ("transmission_rate", "q", "switch_time", "initial_exposed")

    def flows(self, t: Array, y: Mapping[str, Array]) -> dict[str, Flow]:
        transmission = self.transmission_rate / jnp.where(t < self.switch_time, 1, self.q)
        removal = self.removal_rate * y["I"]
        return {
            "infection": Flow("S", "E", transmission * y["S"] * y["I"] / self.population),
            "onset": Flow("E", "I", self.onset_rate * y["E"]),
            "confirmation": Flow("I", "R", self.confirmed_fraction * removal),
            "unconfirmed_removal": Flow("I", "R", (1 - self.confirmed_fraction) * removal),
        }

    def initial_state(self) -> dict[str, ArrayLike]:
        others = {"E": self.initial_exposed, "I": self.initial_infectious, "R": self.initial_removed}
        return {"S": self.population - sum(others.values()), **others}

    def disease_free(self, t: Array) -> dict[str, ArrayLike]:
        # Stated, because those removed at the start are earlier cases of the same epidemic.
        return {"S": self.population}

    def breakpoints(self) -> tuple[float]:
        return (self.switch_time,)

    def r0_for(self, growth_rate: ArrayLike) -> Array:
        """The R0 at which cases grow at this rate λ: (1 + λ / onset_rate)(1 + λ / removal_rate)."""
        rate = jnp.asarray(growth_rate)
        possible = (rate >= -jnp.minimum(self.onset_rate, self.removal_rate)) & jnp.isfinite(rate)
        message = "growth_rate must be finite, and cases cannot fall faster than onset_rate or removal_rate."
        return (1 + rate / self.onset_rate) * (1 + rate / self.removal_rate) * _provided(possible, message)

    def transmission_rate_for(self, growth_rate: ArrayLike) -> Array:
        """The contact rate at which cases grow at this rate."""
        return self.r0_for(growth_rate) * self.removal_rate

    def exponential_state(self, confirmed: ArrayLike) -> dict[str, Array]:
        """The state during exponential growth, before the switch, when this many have been confirmed in all."""
        a, b, c = self.transmission_rate, self.onset_rate, self.removal_rate
        growth = 2 * b * (a - c) / (b + c + jnp.sqrt((b - c) ** 2 + 4 * a * b))
        removed = jnp.asarray(confirmed) / self.confirmed_fraction
        removed *= _provided(a > c, "There is no exponential phase unless R0 is above 1.")
        message = "confirmed must not be negative, nor imply more cases than the population has people."
        removed *= _provided((removed >= 0) & (a / c * removed <= self.population), message)
        infectious = growth / c * removed
        exposed = (growth + c) / b * infectious
        return {"S": self.population - exposed - infectious - removed, "E": exposed, "I": infectious, "R": removed}

    def _at_switch(self, state: Mapping[str, ArrayLike] | None) -> dict[str, Array]:
        if state is None:
            course = simulate(self, jnp.maximum(self.switch_time, self.t0) + jnp.arange(2)).state
            return {name: sizes[0] for name, sizes in course.items()}
        if set(state) != set(self.compartments):
            raise ValueError(f"state must give S, E, I and R, as exponential_state does; got {list(state)}.")
        sizes = jnp.stack([1.0 * jnp.asarray(state[name]) for name in self.compartments])
        whole = jnp.all(sizes >= 0) & (jnp.abs(jnp.sum(sizes) / self.population - 1) < 1e-6)
        sizes *= _provided(whole, "The sizes in state must not be negative, and must add up to the population.")
        return dict(zip(self.compartments, sizes, strict=True))

    def implicit_final_size(self, state: Mapping[str, ArrayLike] | None = None) -> Array:
        """The R∞ that solves N - R∞ = S(T) exp(-(R0 / q)(R∞ - R(T)) / N). This is exact.

        `state` is that at the switch time T, such as an `exponential_state`. By default it is simulated.
        """
        state = self._at_switch(state)
        infected = state["E"] + state["I"]
        pressure = self.transmission_rate / (self.removal_rate * self.q * self.population)
        return state["R"] + (infected > 0) * _yet_to_be_removed(infected, state["S"], pressure)

    def approximate_final_size(self, state: Mapping[str, ArrayLike] | None = None) -> dict[str, Approximation]:
        """Two approximations to R∞ for an early switch, each with its `value`, `error` and whether it `holds`.

        "contained" is R(T) R0 (1 - 1/q) / (1 - R0/q), for q well above R0; it is infinite for q ≤ R0.
        "classical" is the root of 1 - R∞/N = exp(-(R0/q) R∞/N), for q well below R0; it is 0 for q ≥ R0.
        Near q = R0 neither holds. `state` is as for `implicit_final_size`.
        """
        state, r0 = self._at_switch(state), self.transmission_rate / self.removal_rate
        exact, margin = self.implicit_final_size(state), self.q - r0
        contained = state["R"] * r0 * (self.q - 1) / jnp.where(margin > 0, margin, 1)
        classical = _yet_to_be_removed(0.0, self.population, jnp.where(margin < 0, r0 / self.q, 2) / self.population)
        values = {"contained": jnp.where(margin > 0, contained, jnp.inf), "classical": (margin < 0) * classical}
        errors = {name: value / exact - 1 for name, value in values.items()}
        return {name: Approximation(values[name], e, jnp.abs(e) <= _CLOSE_ENOUGH) for name, e in errors.items()}

    @staticmethod
    def infection_age_ratio(growth_rate: ArrayLike, stay: Stay) -> Array:
        """All infected so far per case removed so far, (I + R) / R, during exponential growth at the rate λ.

        With `stay` the time X from infection to removal, it is 1 / E[exp(-λX)]. It is the factor
        by which the count still grows if all contact stops, and in general it is not R0.
        """
        rate = jnp.asarray(growth_rate)
        rate *= _provided((rate > 0) & jnp.isfinite(rate), "growth_rate must be positive and finite.")
        if not isinstance(stay, Stay):
            raise TypeError(f"stay must be a jaxr0.Gamma, Fixed or Stay; got {stay!r}.")
        if isinstance(stay, Fixed) and type(stay).survival is Fixed.survival:
            return jnp.exp(rate * stay.duration)
        if isinstance(stay, Gamma) and type(stay).survival is Gamma.survival:
            scale = jnp.asarray(stay.sd) ** 2 / stay.mean
            return jnp.exp(stay.mean / scale * jnp.log1p(rate * scale))
        longest, rate = jnp.asarray(stay.longest()), rate[..., None]

        @jax.jit
        def transform(nodes: Array, weights: Array) -> Array:
            ages = longest * (1 + nodes) / 2
            ended = 1 - jax.vmap(stay.survival)(ages)
            return (rate * jnp.exp(-rate * ages) * ended) @ weights * longest / 2 + jnp.exp(-rate[..., 0] * longest)

        coarse, fine = (transform(*np.polynomial.legendre.leggauss(points)) for points in (128, 256))
        sound = (jnp.abs(coarse / fine - 1) < 1e-6) & (stay.survival(longest) <= 1e-6)
        return _provided(sound, "The survival curve must be smooth, and below 1e-6 at longest().") / fine
