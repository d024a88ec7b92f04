"""Going downhill from one start, inside a box, with Optax.

By default Optax's L-BFGS runs in coordinates that the Gauss-Newton curvature has made round,
inside a trust region. Far from an optimum that is the Levenberg-Marquardt method; near one,
L-BFGS learns what Gauss-Newton leaves out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._core.batching import select
from .._core.compiling import compiled
from .._core.runtime import as_float, epsilon, smallest
from .objective import Accuracy, Local, Objective

_LBFGS = optax.chain(optax.scale_by_lbfgs(memory_size=6, scale_init_precond=False), optax.scale(-1))
_ROUND = 12  # steps before the coordinates are made round again


class Box(NamedTuple):
    low: Array
    high: Array


class Descent(NamedTuple):
    best: Local
    gain: Array  # what a Newton step would still win, in units of loss that matter
    evaluations: Array


def _whitening(at: Local, box: Box, radius: Any) -> tuple[Array, Array]:
    """A basis in which minus the gradient is a Newton step no longer than `radius`; and is it damped?"""
    held = ((at.u <= box.low) & (at.gradient >= 0)) | ((at.u >= box.high) & (at.gradient <= 0))
    gradient = jnp.where(held, 0, at.gradient)
    values, vectors = jnp.linalg.eigh(jnp.where(held | held[:, None], 0, at.curvature))
    values = jnp.maximum(values, 0) + 10 * epsilon() * values[-1] + smallest() ** 0.5
    # The length falls as the damping grows; the largest of these is always enough.
    dampings = jnp.linalg.norm(gradient) / radius * jnp.append(0, 0.7 ** jnp.arange(100)[::-1])
    lengths = jnp.linalg.norm((gradient @ vectors) / (values + dampings[:, None]), axis=1)
    choice = jnp.argmax(lengths <= radius * (1 + 1e-6))
    return jnp.where(held[:, None], 0, vectors) / jnp.sqrt(values + dampings[choice]), choice > 0


def _gain(objective: Objective, at: Local, box: Box) -> Array:
    """The convergence test: Newton's decrement, over the coordinates that no bound holds."""
    decrement = jnp.sum((at.gradient @ _whitening(at, box, 1.0)[0]) ** 2) / 2
    return jnp.where(jnp.isfinite(at.loss), decrement / objective.unit(at.loss), jnp.inf)


class _Walk(NamedTuple):
    here: Local
    gain: Array
    trial: Array
    radius: Array
    basis: Array
    damped: Array
    position: Array  # of `trial`, in the basis
    memory: Any
    age: Array
    evaluations: Array


def _unvisited(u: Array) -> Local:
    return Local(u, as_float(jnp.inf), jnp.zeros_like(u), jnp.zeros((u.size, u.size)))


def _trust_region(objective: Objective, u: Array, box: Box, accuracy: Accuracy, goal: Any, budget: Any) -> Descent:
    def advance(now: _Walk) -> _Walk:
        there = objective.local(jnp.clip(now.trial, box.low, box.high), accuracy)
        first, step = now.evaluations == 0, there.u - now.here.u
        expected = now.here.gradient @ step + step @ now.here.curvature @ step / 2
        better = there.loss < now.here.loss
        as_promised = there.loss - now.here.loss < 0.3 * expected
        here = select(better, there, now.here)
        # A failed solve has an infinite loss, so it too just shortens the step.
        radius = jnp.where(better, jnp.where(as_promised, 2, 0.7) * now.radius, jnp.linalg.norm(step) / 3)
        radius = jnp.where(first | (~better & (now.age > 1)), now.radius, jnp.minimum(radius, 2))
        radius = jnp.where(~better & (radius == 0), now.radius / 3, radius)

        keeps_going = better & ~first & ~now.damped & jnp.all(there.u == now.trial) & (now.age < _ROUND)
        fresh = (*_whitening(here, box, radius), 0 * u, _LBFGS.init(u), jnp.int32(0))
        basis, damped, position, memory, age = select(
            keeps_going, (now.basis, now.damped, now.position, now.memory, now.age), fresh
        )
        move, memory = _LBFGS.update(here.gradient @ basis, memory, position)
        move = jnp.nan_to_num(jnp.asarray(move) * jnp.minimum(1, radius / jnp.linalg.norm(basis @ move)))
        trial, plan = here.u + basis @ move, (basis, damped, position + move, memory, age + 1)
        return _Walk(here, _gain(objective, here, box), trial, radius, *plan, now.evaluations + 1)

    def unfinished(now: _Walk) -> Array:
        alive = jnp.isfinite(now.here.loss) | (now.evaluations == 0)
        return alive & (now.gain > goal) & (now.radius > 1e-11) & (now.evaluations < budget)

    zero, no = jnp.int32(0), jnp.asarray(False)
    start = _Walk(
        _unvisited(u), as_float(jnp.inf), u, as_float(0.5), jnp.eye(u.size), no, 0 * u, _LBFGS.init(u), zero, zero
    )
    end = jax.lax.while_loop(unfinished, advance, start)
    return Descent(end.here, end.gain, end.evaluations)


def _own_optimiser(
    optimiser: Any, objective: Objective, u: Array, box: Box, accuracy: Accuracy, goal: Any, budget: Any
) -> Descent:
    """Take the user's steps as they come, even uphill, but keep the best point and step back from a failure."""
    optimiser = optax.with_extra_args_support(optimiser)
    loss_at = lambda u: objective.loss(jnp.clip(u, box.low, box.high), accuracy)

    def advance(state: tuple) -> tuple:
        result, here, trial, memory = state
        there = objective.local(jnp.clip(trial, box.low, box.high), accuracy)
        # A coordinate held by a bound has no slope that the optimiser could use.
        outward = ((there.u <= box.low) & (there.gradient > 0)) | ((there.u >= box.high) & (there.gradient < 0))
        gradient = jnp.where(outward, 0, there.gradient)
        move, following = optimiser.update(gradient, memory, there.u, value=there.loss, grad=gradient, value_fn=loss_at)
        solved = jnp.isfinite(there.loss)
        best = select(there.loss < result.best.loss, there, result.best)
        onward = select(solved, (there, there.u + move, following), (here, (here.u + there.u) / 2, memory))
        return Descent(best, _gain(objective, best, box), result.evaluations + 1), *onward

    def unfinished(state: tuple) -> Array:
        result = state[0]
        alive = jnp.isfinite(result.best.loss) | (result.evaluations == 0)
        return alive & (result.gain > goal) & (result.evaluations < budget)

    start = Descent(_unvisited(u), as_float(jnp.inf), jnp.int32(0)), _unvisited(u), u, optimiser.init(u)
    return jax.lax.while_loop(unfinished, advance, start)[0]


@compiled
def descend(
    objective: Objective, u: Array, box: Box, accuracy: Accuracy, goal: float, budget: float, *, optimiser: Any
) -> Descent:
    """Stop once less than `goal` is left to gain, or after `budget` evaluations."""
    if optimiser is None:
        return _trust_region(objective, u, box, accuracy, goal, budget)
    return _own_optimiser(optimiser, objective, u, box, accuracy, goal, budget)
