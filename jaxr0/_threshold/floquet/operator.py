"""x ↦ (weight · F(t) - V(t)) x, in the form that is fastest for the system's size.

A vector is a tuple of arrays. For a small system they are single numbers, which `vmap` turns
into plain vectors over the rows; for a large one there is one flat array and no matrix.
"""

import abc
import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxr0._core.batching import in_one_loop
from jaxr0._core.shapes import Column, Scalar
from jaxr0._core.tracing.closure import Closed, computed
from jaxr0._core.tracing.structure import facts_in_time, with_fast_trigonometry
from jaxr0._threshold.linearisation.linearised import FromMatrices, Linearised

Vector = tuple[Array, ...]
Entry = tuple[str, int, int]  # "F" or "V", row, column
Coefficients = dict[Entry, Array] | Array  # at one time: the entries that vary, or just that time

# The unrolled program grows with each entry that is not zero, so beyond these sizes it would be slow to compile.
_LARGEST_UNROLLED = 12
_MOST_ENTRIES = 40
# LLVM vectorises a loop only if it has at most this many pairs of arrays to check for overlap.
_MOST_OVERLAP_CHECKS = 128


class Operator(eqx.Module):
    """A linearised system, and the `edges` of the pieces of a period within which its rates are smooth."""

    system: Linearised
    edges: Float[Array, " edges"]

    @abc.abstractmethod
    def coefficients(self, t: Scalar) -> Coefficients:
        """What `multiply` needs to know of the time `t`."""

    @abc.abstractmethod
    def multiply(self, coefficients: Coefficients, weight: Scalar, x: Vector) -> Vector:
        """(weight · F - V) x."""

    @abc.abstractmethod
    def split(self, flat: Column) -> Vector:
        """The inverse of `join`."""

    def join(self, vector: Vector) -> Column:
        return jnp.hstack(vector)

    def jointly(self, x: Vector) -> Vector:
        """The result of a step, arranged so that its parts share their work."""
        return x

    def on(self, edges: Array) -> "Operator":
        return dataclasses.replace(self, edges=edges)

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def period(self) -> Scalar:
        return self.edges[-1] - self.edges[0]


def _entries(system: Linearised, t: Array) -> dict[Entry, Array]:
    """Every entry of F(t) and V(t), traced separately so that the zeros can be told from the rest."""
    if isinstance(system, FromMatrices):
        matrices, indices = system.matrices(t), range(system.size)
        return {(k, i, j): m[i, j] for k, m in zip("FV", matrices, strict=True) for i in indices for j in indices}
    # One compartment at a time, so that the zeros between compartments stay visible.
    places = [(name, shape, index) for name, shape in system.blocks for index in range(math.prod(shape))]
    entries = {}
    for column, (name, shape, index) in enumerate(places):
        unit = jnp.eye(math.prod(shape))[index].reshape(shape) if shape else jnp.ones(())
        for kind, response in zip("FV", system.apply(t, {name: unit}), strict=True):
            for row, (target, shape_there, there) in enumerate(places):
                entries[kind, row, column] = response[target].ravel()[there] if shape_there else response[target]
    return entries


class _Unrolled(Operator):
    """Each entry of F and V that is not zero, as a scalar: `constant` ones, and `timed` ones as a function of t."""

    constant: dict[Entry, Array]
    timed: Closed

    def coefficients(self, t: Array) -> dict[Entry, Array]:
        return self.timed(t)

    def multiply(self, coefficients: Coefficients, weight: Scalar, x: Vector) -> Vector:
        assert isinstance(coefficients, dict)
        rows: list[dict[int, Array]] = [{} for _ in range(self.size)]
        for (kind, i, j), value in (self.constant | coefficients).items():
            term = weight * value if kind == "F" else -value
            rows[i][j] = rows[i][j] + term if j in rows[i] else term
        products = [[value * x[j] for j, value in row.items()] or [0 * x[0]] for row in rows]
        return tuple(sum(terms[1:], terms[0]) for terms in products)

    def jointly(self, x: Vector) -> Vector:
        # A step reads the vector, the entries at three times, the weight and three lengths.
        reads = self.size + len(self.constant) + 3 * self.timed.result_structure.num_leaves + 4
        return in_one_loop(x) if self.size * reads + math.comb(self.size, 2) <= _MOST_OVERLAP_CHECKS else x

    def split(self, flat: Column) -> Vector:
        return tuple(flat[index] for index in range(self.size))


class _MatrixFree(Operator):
    """Differentiates the flows anew for each product, so its cost is that of the flows and not n²."""

    def coefficients(self, t: Array) -> Array:
        return t

    def multiply(self, coefficients: Coefficients, weight: Scalar, x: Vector) -> Vector:
        assert not isinstance(coefficients, dict)
        Fx, Vx = self.system.apply_flat(coefficients, x[0])
        return (weight * Fx - Vx,)

    def split(self, flat: Column) -> Vector:
        return (flat,)


def operator_of(system: Linearised) -> Operator:
    system, edges = computed(system), system.schedule.edges()
    if system.size <= _LARGEST_UNROLLED:
        entries = Closed(lambda t: _entries(system, t), edges[0])
        facts = {entry: facts for entry, facts in facts_in_time(entries).items() if not facts.zero}
        if len(facts) <= _MOST_ENTRIES:
            anytime = entries(jax.lax.stop_gradient(edges[0]))
            constant = {entry: anytime[entry] for entry in facts if not facts[entry].timed}
            timed = [entry for entry in facts if facts[entry].timed]
            pick = lambda values: {entry: values[entry] for entry in timed}
            return _Unrolled(
                system, edges, constant, Closed(lambda t: pick(with_fast_trigonometry(entries, t)), edges[0])
            )
    return _MatrixFree(system, edges)
