"""Where a costly function of one number crosses zero, asking for one value at a time.

The caller owns the loop, so the function is compiled once. The search steps outwards from a
start, on each side in turn, until the sign changes, and then closes in by Chandrupatla's method.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxr0._core.runtime import as_float, epsilon

# The share of the way to a finite end that is left, and multiples of the start towards an infinite one.
_REMAINING = np.array([*np.arange(11, 0, -1) / 12, 1e-2, 1e-4, 1e-8, 0])
_MULTIPLES = np.array([0.25, 0.5, 1, 2, 4, 8, 16, 64, 256, 1e3, 1e4, 1e5, 1e6, 1e9, 1e12])
_MOST_RETREATS = 24
_MOST_REFINEMENTS = 120


class Sides(NamedTuple):
    """Each field has an entry for below the start, and one for above."""

    ladder: Array  # the points to try, outwards
    rung: Array
    reached: Array  # the outermost point with a value
    value: Array
    wall: Array  # the innermost point without one, or NaN
    retreats: Array

    def next_points(self) -> Array:
        """NaN on a side that is exhausted."""
        ahead = jnp.take_along_axis(self.ladder, self.rung[:, None], axis=1, mode="fill")[:, 0]
        halfway = jnp.where(self.retreats < _MOST_RETREATS, (self.reached + self.wall) / 2, jnp.nan)
        points = jnp.where(jnp.isnan(self.wall), ahead, halfway)
        return jnp.where(points == self.reached, jnp.nan, points)


class Crossing(NamedTuple):
    trial: Array  # where the function is wanted next
    done: Array
    sides: Sides
    side: Array  # that of the trial, or -1 for the start
    bracketed: Array
    points: Array  # the newest, the other end of the bracket, and the one dropped last
    values: Array
    refinements: Array
    span: Array  # the least and greatest value seen

    def best(self) -> tuple[Array, Array]:
        """The end of the bracket that is nearer to zero, and its value."""
        end = (jnp.abs(self.values[1]) < jnp.abs(self.values[0])).astype(int)
        return self.points[end], self.values[end]


@jax.jit
def begin(start: Array, ends: Array) -> Crossing:
    towards_finite = ends[:, None] + (start - ends[:, None]) * _REMAINING
    towards_infinite = start + jnp.sign(ends[:, None]) * jnp.where(start == 0, 1, jnp.abs(start)) * _MULTIPLES
    ladder = jnp.where(jnp.isfinite(ends[:, None]), towards_finite, towards_infinite)
    unknown, counts, no = as_float(np.full(3, np.nan)), jnp.zeros(2, jnp.int32), jnp.zeros((), bool)
    sides = Sides(ladder, counts, jnp.stack([start, start]), unknown[:2], unknown[:2], counts)
    return Crossing(start, no, sides, jnp.int32(-1), no, unknown, unknown, jnp.int32(0), unknown[:2])


def _step_outwards(now: Crossing, value: Array, hopeless: Array) -> Crossing:
    old, usable, is_start = now.sides, jnp.isfinite(value), now.side < 0
    here = (jnp.arange(2) == now.side) | is_start
    sides = old._replace(
        rung=old.rung + (here & ~is_start),
        reached=jnp.where(here & usable, now.trial, old.reached),
        value=jnp.where(here & usable, value, old.value),
        wall=jnp.where(here & ~usable, now.trial, old.wall),
        retreats=jnp.where(here & hopeless, _MOST_RETREATS, old.retreats + (here & ~jnp.isnan(old.wall))),
    )
    candidates, other = sides.next_points(), (now.side + 1) % 2
    side = jnp.where(jnp.isnan(candidates[other]), 1 - other, other)
    inner_point, inner_value = old.reached[now.side], old.value[now.side]
    bracketed = value * inner_value < 0
    return now._replace(
        trial=jnp.where(bracketed, (now.trial + inner_point) / 2, candidates[side]),
        done=~bracketed & (jnp.isnan(candidates[side]) | (is_start & ~usable)),
        sides=sides,
        side=side,
        bracketed=bracketed,
        points=jnp.stack([now.trial, inner_point, inner_point]),
        values=jnp.stack([value, inner_value, inner_value]),
    )


def _close_in(now: Crossing, value: Array) -> Crossing:
    kept = jnp.where(value * now.values[0] > 0, jnp.array([1, 0]), jnp.array([0, 1]))
    points, values = jnp.hstack([now.trial, now.points[kept]]), jnp.hstack([value, now.values[kept]])
    (a, b, c), (fa, fb, fc) = points, values
    # Inverse quadratic interpolation where it is monotone across the bracket, and else bisection.
    along, up = (a - b) / (c - b), (fa - fb) / (fc - fb)
    quadratic = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    share = jnp.where((up**2 < along) & ((1 - up) ** 2 < 1 - along), quadratic, 0.5)
    least = 2 * epsilon() * jnp.maximum(jnp.abs(a), jnp.abs(b)) / jnp.abs(b - a)
    return now._replace(
        trial=a + jnp.clip(share, least, 1 - least) * (b - a),
        done=~jnp.isfinite(value) | ~(least < 0.5) | (now.refinements >= _MOST_REFINEMENTS),
        points=points,
        values=values,
        refinements=now.refinements + 1,
    )


@jax.jit
def advance(now: Crossing, value: Array, hopeless: Array, tolerance: Array) -> Crossing:
    """Take in the value at `now.trial`, or NaN. `hopeless` says not to look for the edge of such a failure."""
    options = _close_in(now, value), _step_outwards(now, value, hopeless)
    after = jax.tree.map(lambda inwards, outwards: jnp.where(now.bracketed, inwards, outwards), *options)
    span = jnp.stack([jnp.fmin(now.span[0], value), jnp.fmax(now.span[1], value)])
    return after._replace(done=after.done | (jnp.abs(value) <= tolerance), span=span)
