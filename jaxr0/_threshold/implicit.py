"""Derivatives of a Floquet root, from its defining equation and not from the search.

The gradient costs one reverse pass, however many parameters there are. Higher orders need
the eigenvectors' derivatives, and so the whole monodromy matrix; they work in forward mode.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .._core.autodiff import is_varied, split_varied, zero_tangent
from .operator import Operator, Vector
from .periodic import Outcome, Task, root_gradient, solve_periodic
from .perron import vector_tangents
from .search import Root, WholeMatrix
from .stepping import Trial, monodromy


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def eigensolution(operator: Operator, root: Root, for_growth: bool) -> tuple[Array, Vector, Vector]:
    """`root.s` and its two eigenvectors, as functions of the operator."""
    assert root.left is not None
    return root.s, root.right, root.left


def _eigensolution_rule(for_growth: bool, primals: tuple, tangents: tuple) -> tuple:
    operator, root = primals
    result = eigensolution(operator, root, for_growth)
    s, right, left = result[0], operator.join(result[1]), operator.join(result[2])
    point, direction, rebuild = split_varied(operator, tangents[0])
    matrix_at = lambda point, s: monodromy(Trial(rebuild(point), s, for_growth), root.counts)
    matrix, by_operator = jax.jvp(lambda point: matrix_at(point, s), (point,), (direction,))
    _, by_s = jax.jvp(lambda s: matrix_at(point, s), (s,), (jnp.ones_like(s),))
    moved = -(left @ by_operator @ right) / (left @ by_s @ right)
    value = left @ matrix @ right / (left @ right)
    vectors = vector_tangents(matrix, value, right, left, by_operator + moved * by_s)
    return result, (moved, *map(operator.split, vectors))


eigensolution.defjvp(_eigensolution_rule, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def floquet_root(operator: Operator, rough: Array, skip: Array, task: Task) -> Outcome:
    """`solve_periodic`, with derivatives for `root.s` and for `gradient`."""
    return solve_periodic(operator, rough, skip, task)


def _floquet_root_rule(task: Task, primals: tuple, tangents: tuple) -> tuple[Outcome, Outcome]:
    operator = primals[0]
    outcome = floquet_root(*primals, task._replace(with_gradient=True))
    pairs = zip(jax.tree.leaves(outcome.gradient), jax.tree.leaves(tangents[0]), strict=True)
    terms = [jnp.sum(slope * tangent) for slope, tangent in pairs if is_varied(tangent)]
    moved = sum(terms[1:], terms[0]) if terms else jnp.zeros_like(outcome.root.s)
    if not task.with_gradient:
        outcome = Outcome(
            outcome.root._replace(left=outcome.root.left if task.with_left else None), outcome.trapped, None
        )
    tangent = jax.tree.map(zero_tangent, outcome)
    tangent = tangent._replace(root=tangent.root._replace(s=moved))
    if task.with_gradient:
        point, direction, rebuild = split_varied(operator, tangents[0])

        def gradient(point: Array) -> Operator:
            s, right, left = eigensolution(rebuild(point), outcome.root, task.for_growth)
            root = outcome.root._replace(s=s, right=right, left=left)
            return root_gradient(Trial(rebuild(point), s, task.for_growth), root, WholeMatrix.memory)

        tangent = tangent._replace(gradient=jax.jvp(gradient, (point,), (direction,))[1])
    return outcome, tangent


floquet_root.defjvp(_floquet_root_rule, symbolic_zeros=True)
