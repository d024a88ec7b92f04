"""Where a system settles: a root of residual(y) = 0 that keeps what the flows conserve.

Waiting would take centuries of demography, so this solves for the state. Conserved totals
make the Jacobian singular; they are read from its left null space and held at their start.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._core.autodiff import by_rule_only, chosen, jvp_along, varied, with_chosen
from .._core.runtime import as_float, epsilon


class Settling(eqx.Module):
    start: Array

    @abc.abstractmethod
    def follow(self, y: Array) -> tuple[Array, Array]:
        """The states visited from `y`, beginning with it, and the residual."""

    @abc.abstractmethod
    def neutral_below(self, singular_values: Array) -> Array:
        """Slower modes than this count as conserved."""

    def drift(self, y: Array, direction: Array) -> Array:
        """The Jacobian times `direction`, for totals whose weights depend on the parameters."""
        return jnp.zeros_like(y)


def conserved(problem: Settling, jacobian: Array) -> tuple[Array, Array]:
    """The projector onto the conserved totals, and a weight that matches the Jacobian's size."""
    left, singular_values, _ = jnp.linalg.svd(jnp.nan_to_num(jacobian))
    basis = left * (singular_values <= problem.neutral_below(singular_values))
    return basis @ basis.T, jnp.where(jnp.all(jnp.any(basis != 0, axis=0)), 1, singular_values[0])


@jax.custom_jvp
def attach(problem: Settling, states: Array) -> Array:
    """`states`, found earlier, with the derivatives that the defining equation gives them."""
    return by_rule_only(states, problem)


def _attach_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, mask = primals[0], varied(tangents[0])
    states, point = attach(*primals), chosen(problem, mask)
    y, still = states[0], [jnp.zeros_like(leaf) for leaf in point]
    _, respond = jax.linearize(lambda y, point: with_chosen(problem, mask, point).follow(y), y, point)
    by_start, jacobian = jax.vmap(lambda column: respond(column, still), out_axes=-1)(jnp.eye(y.size))
    projector, weight = conserved(*jax.lax.stop_gradient((problem, jacobian)))
    bordered = jacobian - weight * projector
    journey = jax.lax.stop_gradient(jnp.linalg.solve(bordered, y - problem.start))
    directly, residual = respond(jnp.zeros_like(y), chosen(tangents[0], mask))
    _, moved = jvp_along(lambda problem: problem.start + problem.drift(y, journey), problem, tangents[0])
    return states, directly - by_start @ jnp.linalg.solve(bordered, residual + weight * projector @ moved)


attach.defjvp(_attach_rule, symbolic_zeros=True)


class Steady(Settling):
    """y' = f(y), where `flow(y)` returns f and the gross traffic that it is the balance of."""

    flow: eqx.Module

    def follow(self, y: Array) -> tuple[Array, Array]:
        return y[None], self.flow(y)[0]  # pyright: ignore[reportCallIssue]

    def neutral_below(self, singular_values: Array) -> Array:
        turnover = jnp.sum(self.flow(self.start)[1]) / (jnp.sum(self.start) + 1e-30)  # pyright: ignore
        return 1e3 * epsilon() * jnp.maximum(singular_values[0], jnp.minimum(turnover, 1))

    def drift(self, y: Array, direction: Array) -> Array:
        return jax.jvp(lambda y: self.follow(y)[1], (y,), (direction,))[1]


class _Creep(NamedTuple):
    y: Array
    step: Array
    settled: Array
    tries: Array


def settle(problem: Steady, skip: Array) -> tuple[Array, Array]:
    """The equilibrium that `problem.start` is drawn to, and whether one was found.

    Implicit Euler steps lengthen into Newton's method. They stay short while the path
    bends, so that it cannot leap to an unstable equilibrium.
    """
    frozen = jax.lax.stop_gradient(problem)
    change = lambda y: frozen.follow(y)[1]

    def is_settled(y: Array, slack: Array) -> Array:
        net, gross = frozen.flow(y)  # pyright: ignore[reportCallIssue]
        return jnp.all(jnp.abs(net) <= 32 * epsilon() * (gross + slack)) & jnp.all(jnp.isfinite(gross))

    def advance(now: _Creep) -> _Creep:
        net, jacobian = change(now.y), jax.jacfwd(change)(now.y)
        projector, weight = conserved(frozen, jacobian)
        step = jnp.where(now.tries == 0, 0.1 / weight, now.step)
        # Rounding must not move a conserved total, but a real inflow must.
        rounding = jnp.max(jnp.abs(projector @ net)) <= 1e-6 * jnp.max(frozen.flow(now.y)[1])  # pyright: ignore
        damping = jnp.eye(net.size) / step + jnp.where(rounding, weight, 0) * projector
        move = jnp.linalg.solve(damping - jacobian, net)
        y, tiny = now.y + move, 1e-12 * jnp.sum(jnp.abs(now.y))
        bend = jnp.linalg.solve(damping - jacobian, change(y) - net - jacobian @ move)
        keep = jnp.all((y >= -tiny) & (jnp.abs(bend) <= 0.02 * jnp.maximum(y, now.y) + tiny))
        y = jnp.where(keep, jnp.maximum(y, 0), now.y)
        settled = is_settled(y, jnp.abs(jacobian) @ (y + 1e-9 * jnp.sum(y) + 1e-20 * jnp.sum(frozen.start)))
        return _Creep(y, jnp.where(keep, jnp.minimum(3 * step, 1e13 / weight), step / 4), settled, now.tries + 1)

    start = _Creep(frozen.start, as_float(0), is_settled(frozen.start, as_float(0)), jnp.int32(0))
    end = jax.lax.while_loop(lambda now: ~skip & ~now.settled & (now.tries < 1000), advance, start)
    return attach(problem, end.y[None])[0], end.settled
