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


class Radius(NamedTuple):
    log_radius: Array
    error_bound: Array  # a bound on its error, on this grid
    right: Vector
    next_guess: Vector  # the solution shortly before the end of the period: where the next reading starts
    left: Vector | None
    by_class: Array | None  # the log radius of each set of compartments that infect one another


class RadiusMethod(abc.ABC):
    """A way to measure the spectral radius, and the effort that it is worth."""

    longest_step: ClassVar[float]  # times the fastest rate, on the coarsest grid
    most_steps: ClassVar[int]
    most_iterations: ClassVar[int]
    checkpoints: ClassVar[tuple[int, int]]
    bracketed: ClassVar[bool]  # follows the root however far, and expects kinks in the radius

    @abc.abstractmethod
    def __call__(self, trial: Trial, counts: Array, guess: Vector) -> Radius: ...


class OneVector(RadiusMethod):
    """Fast: one step of power iteration. The Collatz-Wielandt bounds say when that is enough."""

    longest_step = 2.2  # the steps are stable up to 2.78
    most_steps = 1 << 16
    most_iterations = 20
    checkpoints = (64, 32)
    bracketed = False

    def __call__(self, trial: Trial, counts: Array, guess: Vector) -> Radius:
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
        error_bound = jnp.where((low > 0) & (jnp.min(legs.least) > smallest()), (high - low) / low, jnp.inf)
        next_guess = tuple(part[1] for part in legs.vector)
        return Radius(legs.log_scale[1] + legs.log_scale[2], error_bound, right, next_guess, None, None)


class WholeMatrix(RadiusMethod):
    """Sure: needs no gap between multipliers, no irreducibility and no limit on their range."""

    longest_step = 1.0  # they keep every entry positive up to 1
    most_steps = 1 << 24
    most_iterations = 80
    checkpoints = (2048, 512)
    bracketed = True

    def __call__(self, trial: Trial, counts: Array, guess: Vector) -> Radius:
        split = trial.operator.split
        if trial.operator.system.signed:
            matrix, log_scale = scaled_monodromy(trial, counts)
            found = dominant_signed(matrix)
            return Radius(found.log_radius + log_scale, as_float(0), split(found.right), guess, split(found.left), None)
        found = dominant(log_monodromy(trial, counts))
        return Radius(
            found.log_radius, as_float(0), split(found.right), guess, split(found.left), found.log_radius_through
        )
