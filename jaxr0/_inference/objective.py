"""The loss as a function of the search coordinates, with its slope and curvature."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._core.checks import Verdict, any_failed
from .._core.compiling import compiled
from .._core.runtime import epsilon, smallest
from .._dynamics.integrate import Solver
from .._model.layout import unpack
from .._model.model import Model
from .._model.parameters import with_values
from .likelihoods import Likelihood, least_mean
from .observation import Observation
from .space import Space


class Accuracy(NamedTuple):
    rtol: Any
    smoothing: Any


class Local(NamedTuple):
    """The loss near a point. It is infinite where the model cannot be solved."""

    u: Array
    loss: Array
    gradient: Array
    curvature: Array  # Gauss-Newton's, so never negative


class Objective(eqx.Module):
    model: Model
    likelihood: Likelihood
    space: Space
    observation: Observation
    counts: Array  # NaN where missing
    method: Any
    max_steps: int = eqx.field(static=True)

    def model_at(self, u: Array) -> Model:
        return with_values(self.model, unpack(self.space.flat_values(u), dict(self.space.of_model)))

    def likelihood_at(self, u: Array) -> Likelihood:
        values = self.space.values(u)
        names = self.space.of_likelihood
        return with_values(self.likelihood, {name.removeprefix("likelihood."): values[name] for name in names})

    def losses(self, u: Array, mean: Array, smoothing: Any) -> Array:
        seen = ~jnp.isnan(self.counts)
        terms = self.likelihood_at(u)._losses(jnp.where(seen, mean, 1), jnp.where(seen, self.counts, 1), smoothing)
        return jnp.where(seen, terms, 0)

    def loss(self, u: Array, accuracy: Accuracy) -> Array:
        """Differentiable in every way."""
        observed, checks = self.observation(self.model_at(u), accuracy.rtol, Solver(self.method, self.max_steps), False)
        loss = jnp.sum(self.losses(u, self.likelihood_at(u)._mean(observed), accuracy.smoothing))
        return jnp.where(any_failed(checks), jnp.inf, loss)

    def unit(self, loss: Array | float) -> Array:
        """A change of loss that matters: one unit of log-likelihood, or what stands for it."""
        if self.likelihood._is_density:
            return 1 + 1e-5 * jnp.abs(loss)
        # A perfect fit still leaves the solver's error.
        floor = jnp.sum(self.losses(jnp.zeros_like(self.space.low), self.counts * (1 + epsilon() ** 0.25), 0))
        return (loss + floor) / jnp.sum(~jnp.isnan(self.counts)) + smallest()

    def local(self, u: Array, accuracy: Accuracy) -> Local:
        """One forward-mode solve gives all three."""
        size, solver = self.space.model_size, Solver(self.method, self.max_steps, diffrax.ForwardMode())

        def observe(head: Array) -> tuple[Array, tuple[Array, Array]]:
            observed, checks = self.observation(self.model_at(head), accuracy.rtol, solver, False)
            return observed, (observed, any_failed(checks))

        slopes, (observed, failed) = jax.jacfwd(observe, has_aux=True)(u[:size])
        mean_at = lambda v: self.likelihood_at(v)._mean(observed + slopes @ (v - u)[:size])
        mean, jacobian = mean_at(u), jax.jacfwd(mean_at)(u)
        # Along the link, a step d moves the mean to mean * exp(d), or to mean + d.
        if self.likelihood._log_link:
            jacobian, moved = jacobian / (mean + least_mean())[:, None], lambda d: mean * jnp.exp(d)
        else:
            moved = lambda d: mean + d
        total = lambda d, v: jnp.sum(self.losses(v, moved(d), accuracy.smoothing))
        rest = jnp.zeros_like(mean)
        (loss, scores), (_, weights) = jax.jvp(jax.value_and_grad(lambda d: total(d, u)), (rest,), (rest + 1,))
        scatter = lambda tail: total(rest, jnp.concatenate([u[:size], tail]))
        own_gradient = jnp.pad(jax.grad(scatter)(u[size:]), (size, 0))
        own_curvature = jnp.pad(jnp.abs(jnp.diag(jax.hessian(scatter)(u[size:]))), (size, 0))
        gradient = scores @ jacobian + own_gradient
        weights = jnp.maximum(
            weights, jnp.nan_to_num(self.likelihood._least_curvature(mean, self.counts, accuracy.smoothing))
        )
        curvature = jacobian.T @ (weights[:, None] * jacobian) + jnp.diag(own_curvature)
        usable = ~failed & jnp.isfinite(loss + jnp.sum(gradient) + jnp.sum(curvature))
        return Local(
            u, jnp.where(usable, loss, jnp.inf), jnp.where(usable, gradient, 0), jnp.where(usable, curvature, 0)
        )


@compiled
def evaluate(objective: Objective, u: Array, accuracy: Accuracy) -> tuple[Array, Array, Verdict]:
    """The loss and the expected counts, with every check made."""
    solver = Solver(objective.method, objective.max_steps)
    observed, checks = objective.observation(objective.model_at(u), accuracy.rtol, solver, True)
    mean, verdict = objective.likelihood_at(u)._mean(observed), Verdict(checks)
    loss, mean = verdict.mask((jnp.sum(objective.losses(u, mean, accuracy.smoothing)), mean))
    return loss, mean, verdict
