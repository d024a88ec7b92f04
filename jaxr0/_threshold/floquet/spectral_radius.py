"""Two ways to measure the spectral radius of the monodromy matrix on one grid."""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.runtime import as_float, smallest
from jaxr0._threshold.perron import dominant, dominant_signed

from .operator import Vector
from .runge_kutta import Carried, Trial, carry, log_monodromy, scaled_monodromy


class Reading(NamedTuple):
    log_radius: Array
    doubt: Array  # a bound on its error, on this grid
    right: Vector
    lead_in: Vector  # the solution shortly before the end of the period: where the next reading starts
    left: Vector | None
    rivals: Array | None  # the log radius of each set of compartments that infect one another


class Gauge(abc.ABC):
    """A way to measure the spectral radius, and the effort that it is worth."""

    longest_step: ClassVar[float]  # times the fastest rate, on the coarsest grid
    most_steps: ClassVar[int]
    most_iterations: ClassVar[int]
    memory: ClassVar[tuple[int, int]]
    persists: ClassVar[bool]  # follows the root however far, and expects kinks in the radius

    @abc.abstractmethod
    def __call__(self, trial: Trial, counts: Array, guess: Vector) -> Reading: ...


class OneVector(Gauge):
    """Fast: one step of power iteration. The Collatz-Wielandt bounds say when that is enough."""

    longest_step = 2.2  # the steps are stable up to 2.78
    most_steps = 1 << 16
    most_iterations = 20
    memory = (64, 32)
    persists = False

    def __call__(self, trial: Trial, counts: Array, guess: Vector) -> Reading:
        total = jnp.sum(counts)
        # A short run-up lets the vector adapt to the new trial, which saves a whole period.
        stops = jnp.stack([total - total // 6, total, 0, total - total // 6, total - total // 6, total]).reshape(3, 2)

        def leg(x: Vector, bounds: Array) -> tuple[Vector, Carried]:
            moved = carry(trial, counts, x, *bounds)
            return moved.vector, moved

        right, legs = jax.lax.scan(leg, guess, stops)
        ratios = [part[2] / part[0] for part in legs.vector]
        low, high = jnp.min(ratios[0]), jnp.max(ratios[0])
        for ratio in ratios[1:]:
            low, high = jnp.minimum(low, jnp.min(ratio)), jnp.maximum(high, jnp.max(ratio))
        doubt = jnp.where((low > 0) & (jnp.min(legs.least) > smallest()), (high - low) / low, jnp.inf)
        lead_in = tuple(part[1] for part in legs.vector)
        return Reading(legs.log_scale[1] + legs.log_scale[2], doubt, right, lead_in, None, None)


class WholeMatrix(Gauge):
    """Sure: needs no gap between multipliers, no irreducibility and no limit on their range."""

    longest_step = 1.0  # they keep every entry positive up to 1
    most_steps = 1 << 24
    most_iterations = 80
    memory = (2048, 512)
    persists = True

    def __call__(self, trial: Trial, counts: Array, guess: Vector) -> Reading:
        split = trial.operator.split
        if trial.operator.system.signed:
            matrix, log_scale = scaled_monodromy(trial, counts)
            found = dominant_signed(matrix)
            return Reading(
                found.log_radius + log_scale, as_float(0), split(found.right), guess, split(found.left), None
            )
        found = dominant(log_monodromy(trial, counts))
        return Reading(
            found.log_radius, as_float(0), split(found.right), guess, split(found.left), found.log_radius_through
        )
