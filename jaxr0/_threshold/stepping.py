"""Carrying vectors and matrices through a period by the classical Runge-Kutta method.

This is the one hand-written integrator. Its fixed, shared grid is what makes a batch of R0
values fast (see benchmarks/), and the tests hold it to Diffrax.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._core.autodiff import is_float, zero_tangent
from .._core.runtime import as_float
from .mesh import Mesh
from .operator import Operator, Vector
from .perron import log_matmul

_STEPS_BETWEEN_RESCALINGS = 16


class Trial(eqx.Module):
    """The linear ODE at a trial value `s` of log R0, or of the growth rate."""

    operator: Operator
    s: Array
    for_growth: bool = eqx.field(static=True)


class Stepper(NamedTuple):
    """A trial, ready to step: nothing is left that could be computed outside the loop."""

    operator: Operator
    weight: Array | float
    shift: Array | None

    @staticmethod
    def of(trial: Trial) -> "Stepper":
        if trial.for_growth:
            return Stepper(trial.operator, as_float(1), trial.s)
        return Stepper(trial.operator, jnp.exp(-trial.s), None)


@jax.jit
def _step(stepper: Stepper, counts: Array, index: Array, x: Vector) -> Vector:
    times, h = Mesh(stepper.operator.edges, counts).step(index)
    start, middle, end = (stepper.operator.at(t, stepper.weight, stepper.shift) for t in times)
    toward = lambda slope, length: tuple(a + length * b for a, b in zip(x, slope, strict=True))
    k1 = start(x)
    k2 = middle(toward(k1, h / 2))
    k3 = middle(toward(k2, h / 2))
    k4 = end(toward(k3, h))
    return toward([a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)], h / 6)


def _steps(stepper: Stepper, counts: Array, first: Array, last: Array, x: Vector) -> Vector:
    return jax.lax.fori_loop(first, last, lambda index, x: _step(stepper, counts, index, x), x)


def dot(a: Vector, b: Vector) -> Array:
    return jnp.asarray(sum(jnp.sum(left * right) for left, right in zip(a, b, strict=True)))


def rescaled(x: Vector) -> tuple[Vector, Array]:
    size = jax.lax.stop_gradient(jnp.asarray(sum(jnp.sum(jnp.abs(part)) for part in x)))
    size = jnp.where(size == 0, 1, size)
    return tuple(part * (1 / size) for part in x), size


def _blocks(first: Array | int, last: Array, length: int) -> tuple[Array, Callable]:
    bounds = lambda block: (first + block * length, jnp.minimum(first + (block + 1) * length, last))
    return (last - first + length - 1) // length, bounds


class Carried(NamedTuple):
    vector: Vector  # rescaled
    log_scale: Array
    least: Array  # the smallest share that any component had on the way


def carry(trial: Trial, counts: Array, x: Vector, first: Array | int = 0, last: Array | None = None) -> Carried:
    """Take `x` through steps `first` to `last`: the whole period by default."""
    stepper = Stepper.of(trial)
    count, bounds = _blocks(first, jnp.sum(counts) if last is None else last, _STEPS_BETWEEN_RESCALINGS)

    def block(index: Array, now: Carried) -> Carried:
        x, size = rescaled(_steps(stepper, counts, *bounds(index), now.vector))
        least = now.least
        for part in x:
            least = jnp.minimum(least, jnp.min(jnp.abs(jax.lax.stop_gradient(part))))
        return Carried(x, now.log_scale + jnp.log(size), least)

    return jax.lax.fori_loop(0, count, block, Carried(x, as_float(0), as_float(1)))


def carry_back(trial: Trial, counts: Array, w: Vector) -> Vector:
    """The transpose of `carry`, up to a factor."""
    stepper, total = Stepper.of(trial), jnp.sum(counts)

    def step(index: Array, w: Vector) -> Vector:
        return rescaled(jax.vjp(lambda x: _step(stepper, counts, total - 1 - index, x), w)[1](w)[0])[0]

    return jax.lax.fori_loop(0, total, step, w)


def log_monodromy(trial: Trial, counts: Array) -> Array:
    """The logarithm of each entry, so that no compartment is lost beside another."""
    stepper, operator = Stepper.of(trial), trial.operator
    count, bounds = _blocks(0, jnp.sum(counts), 8)

    def block(index: Array, logs: Array) -> Array:
        column = lambda x: operator.join(_steps(stepper, counts, *bounds(index), operator.split(x)))
        columns = jax.vmap(column, in_axes=1, out_axes=1)(jnp.eye(operator.size))
        return log_matmul(jnp.log(jnp.maximum(columns, 0)), logs)

    return jax.lax.fori_loop(0, count, block, jnp.log(jnp.eye(operator.size)))


def monodromy(trial: Trial, counts: Array) -> Array:
    """In plain numbers, and differentiable in forward mode."""

    def column(x: Array) -> Array:
        end = carry(trial, counts, trial.operator.split(x))
        return trial.operator.join(end.vector) * jnp.exp(end.log_scale)

    return jax.vmap(column, out_axes=1)(jnp.eye(trial.operator.size))


def log_multiplier_gradient(
    trial: Trial, counts: Array, right: Vector, left: Vector, memory: tuple[int, int]
) -> tuple[Trial, Array]:
    """The gradient of log(left · M right) with respect to the trial, and that logarithm.

    A reverse pass over a number of steps that is not known when compiling. It keeps
    `memory[0]` checkpoints over the period, and `memory[1]` between two of those.
    """
    stepper, pull_back = jax.vjp(Stepper.of, trial)
    total, (slots, marks) = jnp.sum(counts), memory
    unit = (total + slots * marks - 1) // (slots * marks)
    limit = lambda index: jnp.minimum(index, total)

    def checkpoints(x: Vector, first: Array, stride: Array, count: int) -> tuple[Carried, Vector]:
        def advance(now: Carried, index: Array) -> tuple[Carried, Vector]:
            begin = limit(first + index * stride)
            moved = carry(trial, counts, now.vector, begin, limit(begin + stride))
            return moved._replace(log_scale=now.log_scale + moved.log_scale), now.vector

        return jax.lax.scan(advance, Carried(x, as_float(0), as_float(1)), jnp.arange(count, dtype=total.dtype))

    end, coarse = checkpoints(right, 0 * total, unit * marks, slots)
    used = (total + unit * marks - 1) // (unit * marks)

    def undo_slot(done: Array, state: tuple[Vector, Stepper]) -> tuple[Vector, Stepper]:
        slot = used - 1 - done
        first = slot * unit * marks
        last = limit(first + unit * marks)
        fine = checkpoints(tuple(part[slot] for part in coarse), first, unit, marks)[1]

        def undo_step(done: Array, state: tuple[Vector, Stepper]) -> tuple[Vector, Stepper]:
            (w, gradient), index = state, last - 1 - done
            mark = (index - first) // unit
            x = _steps(stepper, counts, first + mark * unit, index, tuple(part[mark] for part in fine))
            after, undo = jax.vjp(lambda stepper, x: _step(stepper, counts, index, x), stepper, x)
            scale = 1 / dot(w, after)
            share, w = undo(tuple(part * scale for part in w))
            return w, jax.tree.map(_add_floats, gradient, share)

        return jax.lax.fori_loop(0, last - first, undo_step, state)

    _, gradient = jax.lax.fori_loop(0, used, undo_slot, (left, jax.tree.map(jnp.zeros_like, stepper)))
    gradient = jax.tree.map(lambda leaf: leaf if is_float(leaf) else zero_tangent(leaf), gradient)
    return pull_back(gradient)[0], end.log_scale + jnp.log(dot(left, end.vector) / dot(left, right))


def _add_floats(total: Array, share: Array) -> Array:
    return total + share if is_float(total) else total
