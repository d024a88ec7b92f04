"""Two ways to find the spectral radius ρ of the monodromy matrix M on one grid.

`OneVector` rests on the Collatz-Wielandt bounds: for a non-negative M and any positive x,

    min (M x)ᵢ / xᵢ  ≤  ρ  ≤  max (M x)ᵢ / xᵢ.

So one solution of the ODE, where the whole matrix takes n, gives both an estimate and a bound on its error. The bounds
close only if the other multipliers are much smaller than ρ. `WholeMatrix` is for the models where they are not.
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.runtime import as_float, smallest
from jaxr0._core.shapes import Column, Scalar
from jaxr0._threshold.linearisation.mesh import Counts
from jaxr0._threshold.perron import dominant, dominant_signed

from .operator import Vector
from .runge_kutta import Carried, Trial, carry, log_monodromy, scaled_monodromy


class Radius(NamedTuple):
    """The spectral radius of the monodromy matrix at one trial value, and its eigenvectors."""

    log_radius: Scalar
    error_bound: Scalar  # on `log_radius`, leaving out the error of the grid; infinite if there is none
    right: Vector
    next_guess: Vector  # the solution shortly before the end of the period, to start from at the next trial value
    left: Vector | None
    by_class: Column | None  # by state, the log radius of its class: the states that it infects and is infected by


class RadiusMethod(abc.ABC):
    """A way to find the spectral radius, with the limits that the search keeps to when using it."""

    longest_step: ClassVar[float]  # on the coarsest grid, in units of 1 / the fastest rate
    most_steps: ClassVar[int]  # in a period
    most_iterations: ClassVar[int]  # of the secant, on one grid
    checkpoints: ClassVar[tuple[int, int]]  # of the reverse pass; their product is the steps stored without a gap
    bracketed: ClassVar[bool]  # only a closed bracket counts as convergence, and the root is followed however far

    @abc.abstractmethod
    def __call__(self, trial: Trial, counts: Counts, guess: Vector) -> Radius: ...


class OneVector(RadiusMethod):
    """Fast: one step of power iteration, with the Collatz-Wielandt bounds as its error."""

    longest_step = 2.2  # Runge-Kutta steps are stable up to 2.78
    most_steps = 1 << 16  # a whole batch pays for these, so a stiffer row is redone alone
    most_iterations = 20
    checkpoints = (64, 32)
    bracketed = False

    def __call__(self, trial: Trial, counts: Counts, guess: Vector) -> Radius:
        total = jnp.sum(counts)
        # The last sixth of a period lets the guess adapt to the new trial, which saves a whole period. That gives x.
        # Then a period in two legs gives the next guess and M x.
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
    """Robust: needs no gap between multipliers, no irreducibility and no limit on their range."""

    longest_step = 1.0  # Runge-Kutta steps keep every entry positive up to 1
    most_steps = 1 << 24  # the 16 million of the error message
    most_iterations = 80  # enough to halve a bracket down to rounding
    checkpoints = (2048, 512)
    bracketed = True

    def __call__(self, trial: Trial, counts: Counts, guess: Vector) -> Radius:
        split = trial.operator.split
        if trial.operator.system.signed:
            matrix, log_scale = scaled_monodromy(trial, counts)
            found = dominant_signed(matrix)
            return Radius(found.log_radius + log_scale, as_float(0), split(found.right), guess, split(found.left), None)
        found = dominant(log_monodromy(trial, counts))
        return Radius(
            found.log_radius, as_float(0), split(found.right), guess, split(found.left), found.log_radius_through
        )
