"""Derivatives of a Floquet root, from its defining equation and not from the search.

The root s satisfies g(s, θ) = log ρ(M) = 0 for all parameters θ, so by the implicit function theorem

    ds/dθ = -(∂g/∂θ) / (∂g/∂s).

`search.root_gradient` forms this from one reverse pass in `adjoint`, however many parameters there are. Higher orders
need the eigenvectors' derivatives, and so the whole monodromy matrix; they work in forward mode.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.autodiff import by_rule_only, chosen, inner_product, jvp_along, varied, zero_tangent
from jaxr0._core.shapes import Matrix, Scalar
from jaxr0._threshold.method import Accuracy
from jaxr0._threshold.perron import vector_tangents

from .operator import Operator, Vector
from .refinement import Root
from .runge_kutta import Trial, scaled_monodromy
from .search import Outcome, Task, root_gradient, solve_periodic
from .spectral_radius import WholeMatrix


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def eigensolution(operator: Operator, root: Root, for_growth: bool) -> tuple[Scalar, Vector, Vector]:
    """`root.s` and its two eigenvectors, as functions of the operator."""
    assert root.left is not None
    return by_rule_only((root.s, root.right, root.left), operator)


def _eigensolution_rule(for_growth: bool, primals: tuple, tangents: tuple) -> tuple:
    operator, root = primals
    result = eigensolution(operator, root, for_growth)
    s, right, left = result[0], operator.join(result[1]), operator.join(result[2])

    def matrix_at(operator: Operator, s: Scalar) -> Matrix:
        trial = Trial(operator, s, for_growth)
        matrix, log_scale = scaled_monodromy(trial, root.counts)
        return matrix * jnp.exp(log_scale - trial.discount)

    matrix, by_operator = jvp_along(lambda operator: matrix_at(operator, s), operator, tangents[0])
    _, by_s = jax.jvp(lambda s: matrix_at(operator, s), (s,), (jnp.ones_like(s),))
    moved = -(left @ by_operator @ right) / (left @ by_s @ right)
    value = left @ matrix @ right / (left @ right)
    vectors = vector_tangents(matrix, value, right, left, by_operator + moved * by_s)
    return result, (moved, *map(operator.split, vectors))


eigensolution.defjvp(_eigensolution_rule, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def floquet_root(operator: Operator, accuracy: Accuracy, task: Task) -> Outcome:
    """`solve_periodic`, with derivatives for `root.s` and for `gradient`."""
    return by_rule_only(solve_periodic(operator, accuracy, task), operator)


def _floquet_root_rule(task: Task, primals: tuple, tangents: tuple) -> tuple[Outcome, Outcome]:
    operator, mask, wanted = primals[0], varied(tangents[0]), task.gradient_by
    # One solve serves both the gradient that was asked for and the one that this rule needs.
    both = mask if wanted is None else tuple(a or b for a, b in zip(mask, wanted, strict=True))
    full = floquet_root(*primals, task._replace(with_left=True, gradient_by=both))
    part = lambda some: chosen(full.gradient, tuple(a for a, b in zip(some, both, strict=True) if b))
    root = full.root if task.with_left else full.root._replace(left=None)
    outcome = Outcome(root, full.trapped, None if wanted is None else part(wanted))
    tangent = jax.tree.map(zero_tangent, outcome)
    tangent = tangent._replace(root=tangent.root._replace(s=inner_product(part(mask), chosen(tangents[0], mask))))
    if wanted is None:
        return outcome, tangent

    def gradient(operator: Operator) -> list[Array]:
        s, right, left = eigensolution(operator, root, task.request.for_growth)
        moved = root._replace(s=s, right=right, left=left)
        return root_gradient(Trial(operator, s, task.request.for_growth), wanted, moved, WholeMatrix.checkpoints)

    return outcome, tangent._replace(gradient=jvp_along(gradient, operator, tangents[0])[1])


floquet_root.defjvp(_floquet_root_rule, symbolic_zeros=True)
