"""The loss as a function of the search coordinates, with its slope and curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.checks import Verdict, any_failed
from jaxr0._core.compilation.compiling import compiled
from jaxr0._core.compilation.identity import unknown
from jaxr0._core.runtime import epsilon, smallest
from jaxr0._dynamics.ode.integrate import Solver
from jaxr0._inference.observation.expected import Observation
from jaxr0._inference.observation.likelihoods import Likelihood, least_mean
from jaxr0._model.layout import pack, unpack
from jaxr0._model.model import Model
from jaxr0._model.parameters import with_values

from .coordinates import Space
from .ties import Ties, tie


class Accuracy(NamedTuple):
    rtol: Any
    smoothing: Any


class Local(NamedTuple):
    """The loss near a point. It is infinite where the model cannot be solved."""

    u: Any
    loss: Any  # with the priors
    gradient: Any
    curvature: Any  # Gauss-Newton's, so never negative
    unit: Any  # a change of loss that matters: one unit of log-likelihood, or what stands for it


class Objective(eqx.Module):
    model: Model
    likelihoods: tuple[Likelihood, ...]
    space: Space
    observation: Observation
    ties: Ties
    priors: dict[str, Callable[[Array], Array]]
    method: Any
    max_steps: int = eqx.field(static=True)

    @property
    def is_density(self) -> bool:
        return self.likelihoods[0]._is_density

    def _probe(self) -> Any:
        values = unknown(self.space.kind.shape)
        named = unpack(values, self.space.shapes)
        priors = [prior(named[name]) for name, prior in self.priors.items()]
        pairs = zip(self.likelihoods_with(values), self.observation.gauges, strict=True)
        laws = [likelihood._terms(gauge.counts, gauge.exposure) for likelihood, gauge in pairs]
        return self.model_with(values)._probe(), priors, laws, self.method

    def model_with(self, flat_values: Array) -> Model:
        return tie(with_values(self.model, unpack(flat_values, dict(self.space.of_model))), self.ties)

    def likelihoods_with(self, flat_values: Array) -> tuple[Likelihood, ...]:
        pairs = list(zip(self.space.of_likelihood, flat_values[self.space.model_size :], strict=True))
        return tuple(
            with_values(likelihood, {shared.field: value for shared, value in pairs if index in shared.series})
            for index, likelihood in enumerate(self.likelihoods)
        )

    def model_at(self, u: Array) -> Model:
        return self.model_with(self.space.flat_values(u))

    def _by_series(self, u: Array, flat: Array, term: Callable[[Likelihood, Any, Array], Array]) -> Array:
        likelihoods = self.likelihoods_with(self.space.flat_values(u))
        return pack(map(term, likelihoods, self.observation.gauges, self.observation.split(flat)))

    def mean(self, u: Array, observed: Array) -> Array:
        return self._by_series(u, observed, lambda likelihood, gauge, part: likelihood._mean(part, gauge.exposure))

    def _per_count(self, u: Array, mean: Array, method: str, smoothing: Any) -> Array:
        def term(likelihood: Likelihood, gauge: Any, mean: Array) -> Array:
            seen = ~jnp.isnan(gauge.counts)
            terms = getattr(likelihood, method)(jnp.where(seen, mean, 1), jnp.where(seen, gauge.counts, 1), smoothing)
            return jnp.where(seen, terms, 0)

        return self._by_series(u, mean, term)

    def misfit(self, u: Array, mean: Array, smoothing: Any) -> Array:
        return jnp.sum(self._per_count(u, mean, "_losses", smoothing))

    def penalty(self, u: Array) -> Array:
        values = self.space.values(u)
        return -sum((jnp.sum(prior(values[name])) for name, prior in self.priors.items()), jnp.zeros(()))

    def loss(self, u: Array, accuracy: Accuracy) -> Array:
        """Differentiable in every way."""
        observed, checks = self.observation(self.model_at(u), accuracy.rtol, Solver(self.method, self.max_steps), False)
        loss = self.misfit(u, self.mean(u, observed), accuracy.smoothing) + self.penalty(u)
        return jnp.where(any_failed(checks), jnp.inf, loss)

    def _unit(self, u: Array, loss: Array) -> Array:
        if self.is_density:
            return 1 + 1e-5 * jnp.abs(loss)
        # A perfect fit still leaves the solver's error.
        counts = self.observation.counts
        floor = self.misfit(u, counts * (1 + epsilon() ** 0.25), 0)
        return (loss + floor) / jnp.sum(~jnp.isnan(counts)) + smallest()

    def local(self, u: Array, accuracy: Accuracy) -> tuple[Local, Array]:
        """One forward-mode solve gives it all, and the Jacobian of the expected counts."""
        size, solver = self.space.model_size, Solver(self.method, self.max_steps, diffrax.ForwardMode())

        def observe(head: Array) -> tuple[Array, tuple[Array, Array]]:
            observed, checks = self.observation(self.model_at(head), accuracy.rtol, solver, False)
            return observed, (observed, any_failed(checks))

        slopes, (observed, failed) = jax.jacfwd(observe, has_aux=True)(u[:size])
        mean_at = lambda v: self.mean(v, observed + slopes @ (v - u)[:size])
        mean, jacobian = mean_at(u), jax.jacfwd(mean_at)(u)
        # Along the link, a step d moves the mean to mean * exp(d), or to mean + d.
        is_log = self._by_series(u, mean, lambda likelihood, _, part: jnp.full(part.shape, likelihood._log_link))
        linked = jacobian / jnp.where(is_log, mean + least_mean(), 1)[:, None]
        along = lambda d: self.misfit(u, jnp.where(is_log, mean * jnp.exp(d), mean + d), accuracy.smoothing)
        rest = jnp.zeros_like(mean)
        (misfit, scores), (_, weights) = jax.jvp(jax.value_and_grad(along), (rest,), (rest + 1,))
        weights = jnp.maximum(weights, self._per_count(u, mean, "_least_curvature", accuracy.smoothing))
        scatter = lambda tail: self.misfit(jnp.concatenate([u[:size], tail]), mean, accuracy.smoothing)
        own_gradient, own_curvature = (jnp.pad(part, (size, 0)) for part in _separately(scatter, u[size:]))
        prior_gradient, prior_curvature = _separately(self.penalty, u)

        loss, gradient = misfit + self.penalty(u), scores @ linked + own_gradient + prior_gradient
        curvature = linked.T @ (weights[:, None] * linked) + jnp.diag(own_curvature + prior_curvature)
        usable = ~failed & jnp.isfinite(loss + jnp.sum(gradient) + jnp.sum(curvature))
        loss, gradient, curvature = (
            jnp.where(usable, part, otherwise) for part, otherwise in ((loss, jnp.inf), (gradient, 0), (curvature, 0))
        )
        return Local(u, loss, gradient, curvature, self._unit(u, misfit)), jacobian


def _separately(fn: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The gradient of a sum with one term for each coordinate, and the size of its curvature."""
    gradient, curvature = jax.jvp(jax.grad(fn), (x,), (jnp.ones_like(x),))
    return gradient, jnp.abs(curvature)


@compiled
def local(objective: Objective, u: Any, accuracy: Accuracy) -> tuple[Local, Array]:
    return objective.local(u, accuracy)


@compiled
def hessian_times(objective: Objective, u: Any, direction: Any, accuracy: Accuracy) -> Array:
    """Exact, by differentiating the solve twice."""
    return jax.jvp(lambda u: objective.local(u, accuracy)[0].gradient, (u,), (direction,))[1]


class Evaluation(NamedTuple):
    misfit: Any
    loss: Any  # with the priors
    mean: Any
    verdict: Verdict


@compiled
def evaluate(objective: Objective, u: Any, accuracy: Accuracy) -> Evaluation:
    """The loss and the expected counts, with every check made."""
    solver = Solver(objective.method, objective.max_steps)
    observed, checks = objective.observation(objective.model_at(u), accuracy.rtol, solver, True)
    mean, verdict = objective.mean(u, observed), Verdict(checks)
    misfit = objective.misfit(u, mean, accuracy.smoothing)
    misfit, loss, mean = verdict.mask((misfit, misfit + objective.penalty(u), mean))
    return Evaluation(misfit, loss, mean, verdict)
