"""A fixed stay in a simulation, where a filter would ring after every sudden change.

The stay is cut into equal slots. One bin records a slot's arrivals as a cubic; at each tick
the bins move up by one, and the oldest plays its arrivals back as departures. Those who were
there at the start ride apart, and leave all at once.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_TERMS = 4
_CHOOSE = np.array([math.comb(_TERMS - 1, k) for k in range(_TERMS)])


def _bernstein(share: Array) -> Array:
    """Non-negative and summing to 1, so that a bin's terms add up to its occupants."""
    return jnp.stack([_CHOOSE[k] * share**k * (1 - share) ** (_TERMS - 1 - k) for k in range(_TERMS)])


_DEGREE = 2 * (_TERMS - 1)
_PLAYBACK = np.linalg.inv(
    [
        [_CHOOSE[i] * _CHOOSE[j] / (_DEGREE + 1) / math.comb(_DEGREE, i + j) for j in range(_TERMS)]
        for i in range(_TERMS)
    ]
)


def contents_size(slots: int) -> int:
    return 1 + _TERMS * (slots + 1)


class Conveyor(NamedTuple):
    """Its contents, along the last axis: the first occupants, then the bins from newest to oldest.

    Its clock holds the share of the current slot that has passed, and the ticks so far.
    """

    tick: Array
    first_terms: Array  # the identity on the newest bin, padded to the contents' size

    @staticmethod
    def of(duration: Array, slots: int) -> "Conveyor":
        return Conveyor(duration / slots, jnp.eye(_TERMS, contents_size(slots), 1))

    def admit(self, clock: Array) -> Array:
        return _bernstein(clock[0]) @ self.first_terms

    def advance(self, count: Array, contents: Array, clock: Array) -> tuple[Array, Array]:
        return contents[..., -_TERMS:] @ (_PLAYBACK @ _bernstein(clock[0])) / self.tick, jnp.zeros_like(contents)

    def move_up(self, contents: Array, clock: Array) -> tuple[Array, Array, Array]:
        """The contents and the clock after a tick, and those who leave at that instant."""
        slots = (contents.shape[-1] - 1) // _TERMS - 1
        first, bins = contents[..., :1], contents[..., 1:]
        leaving = jnp.where(clock[1] + 1.5 > slots, first, 0)
        moved = jnp.concatenate([first - leaving, jnp.zeros_like(bins[..., :_TERMS]), bins[..., :-_TERMS]], axis=-1)
        return moved, jnp.stack([0 * clock[0], clock[1] + 1]), leaving[..., 0]
