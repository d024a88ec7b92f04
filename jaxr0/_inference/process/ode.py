"""The deterministic process: the epidemic follows the ODE, and the counts scatter independently around it.

    -log L = Σ_i loss(y_i, m_i),    information = Jᵀ W J

Here m is the vector of expected counts, J the Jacobian of m (or of log m, for a law with a log link), and W the
diagonal of the loss's second derivatives by the same. This is the Gauss-Newton approximation (Nocedal and Wright 2006,
Numerical Optimization). It is chosen because one forward-mode solve gives the loss, the gradient and the curvature.
"""

from collections.abc import Sequence
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.checks import Check, any_failed
from jaxr0._core.runtime import smallest
from jaxr0._dynamics.ode.integrate import Solver
from jaxr0._dynamics.ode.simulate import Resumed, solve
from jaxr0._inference.observation.expected import Observation
from jaxr0._inference.observation.likelihoods import Likelihood, least_mean
from jaxr0._model.model import Model

from .interface import Accuracy, Change, Derivatives, Parameterisation, Prediction, Process, separable_derivatives

# The default limit on the solver's steps is low, so that a stiff corner of the search costs little.
_STEPS, _STEPS_PER_TIME = 100_000, 200


def _observed(
    model: Model, observation: Observation, rtol: Array, solver: Solver, thorough: bool
) -> tuple[Array, list[Check]]:
    ts, flows = observation.times_for(model), observation.flows
    state, incidence, checks = solve(model, ts, rtol, smallest(), solver, flows=flows, look_for_jumps=thorough)
    return observation.read(model, state, incidence), checks


def _observed_with_change(
    model: Model, change: Change, observation: Observation, rtol: Array, solver: Solver
) -> tuple[Array, list[Check]]:
    ts = observation.times_for(model)
    began = ts[0] if model.t0 is None else model.t0
    switch, options = jnp.clip(change.at, began, ts[-1]), (rtol, smallest(), solver)
    # Each solve has intervals of no length where the other is in force.
    early, counted, checks = solve(model, jnp.minimum(ts, switch), *options, flows=observation.flows)
    resumed = Resumed({name: sizes[-1] for name, sizes in early.items()}, began)
    later_ts = jnp.hstack([switch, jnp.maximum(ts, switch)])
    late, rest, later = solve(change.model, later_ts, *options, flows=observation.flows, resumed=resumed)
    state = {name: jnp.where(ts <= switch, early[name].T, late[name][1:].T).T for name in early}
    incidence = {name: counted[name] + rest[name][1:] for name in counted}
    return observation.read(model, state, incidence), checks + later


class ODE(Process):
    """Holds a Diffrax solver and the most steps that it may take."""

    method: diffrax.AbstractSolver
    max_steps: int = eqx.field(static=True)
    is_random: ClassVar[bool] = False

    def __init__(self, observation: Observation, method: diffrax.AbstractSolver | None, max_steps: int | None):
        self.method = Solver().method if method is None else method
        self.max_steps = max_steps or _STEPS + _STEPS_PER_TIME * len(observation.ts)

    def predict(
        self,
        model: Model,
        likelihoods: Sequence[Likelihood],
        observation: Observation,
        accuracy: Accuracy,
        *,
        thorough: bool = False,
        change: Change | None = None,
        key: Array | None = None,
    ) -> Prediction:
        solver = Solver(self.method, self.max_steps)
        if change is None:
            observed, checks = _observed(model, observation, accuracy.rtol, solver, thorough)
        else:
            observed, checks = _observed_with_change(model, change, observation, accuracy.rtol, solver)
        mean = observation.mean(likelihoods, observed)
        return Prediction(observation.losses(likelihoods, mean, accuracy.smoothing), mean, jnp.zeros_like(mean), checks)

    def derivatives(
        self, free: Parameterisation, u: Array, observation: Observation, accuracy: Accuracy
    ) -> Derivatives:
        size, solver = free.model_size, Solver(self.method, self.max_steps, diffrax.ForwardMode())
        laws, smoothing = free.likelihoods_at(u), accuracy.smoothing

        # Only the model's coordinates need to pass through the solver.
        def observe(head: Array) -> tuple[Array, tuple[Array, Array]]:
            observed, checks = _observed(free.model_at(head), observation, accuracy.rtol, solver, False)
            return observed, (observed, any_failed(checks))

        slopes, (observed, failed) = jax.jacfwd(observe, has_aux=True)(u[:size])
        mean_at = lambda v: observation.mean(free.likelihoods_at(v), observed + slopes @ (v - u)[:size])
        mean, jacobian = mean_at(u), jax.jacfwd(mean_at)(u)

        # Along the link, a step d moves the mean to mean * exp(d), or to mean + d.
        is_log = observation.each(laws, mean, lambda law, _, part: jnp.full(part.shape, law._log_link))
        linked = jacobian / jnp.where(is_log, mean + least_mean(), 1)[:, None]
        along = lambda d: observation.losses(laws, jnp.where(is_log, mean * jnp.exp(d), mean + d), smoothing).sum()
        zero = jnp.zeros_like(mean)
        (misfit, scores), (_, weights) = jax.jvp(jax.value_and_grad(along), (zero,), (zero + 1,))
        weights = jnp.maximum(weights, observation.least_curvatures(laws, mean, smoothing))

        # A dispersion changes the loss without changing the mean.
        def by_scatter(tail: Array) -> Array:
            return observation.losses(free.likelihoods_at(jnp.concatenate([u[:size], tail])), mean, smoothing).sum()

        gradient, curvature = (jnp.pad(part, (size, 0)) for part in separable_derivatives(by_scatter, u[size:]))
        information = linked.T @ (weights[:, None] * linked) + jnp.diag(curvature)
        return Derivatives(misfit, scores @ linked + gradient, information, jacobian, failed)
