"""Where a costly function of one number crosses zero.

The search steps outwards from a start until the sign changes. It then closes in by the method of Chandrupatla (1997,
Adv. Eng. Softw. 28:145): inverse quadratic interpolation where that is safe, and bisection elsewhere. It needs no
derivative, and backs away from points where the function has no value. Of the methods of Optimistix, bisection must be
given a bracket and takes some fifty values, and Newton's can leave the function's domain.

`falling_root` is the whole search, for a function known to fall. For any other, `begin` and `advance` ask for one value
at a time, so that the caller can loop in Python around a function that is compiled already.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from .runtime import as_float, epsilon
from .shapes import Flag, Index, Scalar

# The share of the way to a finite end that is left, and multiples of the start towards an infinite one.
_REMAINING = np.array([*np.arange(11, 0, -1) / 12, 1e-2, 1e-4, 1e-8, 0])
_MULTIPLES = np.array([0.25, 0.5, 1, 2, 4, 8, 16, 64, 256, 1e3, 1e4, 1e5, 1e6, 1e9, 1e12])
_MOST_RETREATS = 24  # halvings of the way to a point with no value: they find the edge to seven digits
_MOST_REFINEMENTS = 120  # enough for bisection alone to close the widest bracket
_ROUNDINGS = 100  # a function of order 1 is taken to be zero within this many units of the working precision

Pair = Float[Array, "2"]


class Sides(NamedTuple):
    """Each field has an entry for below the start, and one for above."""

    ladder: Float[Array, "2 rungs"]  # the points to try, outwards
    rung: Int[Array, "2"]  # the index of the next of them
    reached: Pair  # the outermost point with a value
    value: Pair
    wall: Pair  # the innermost point without one, or NaN
    retreats: Int[Array, "2"]  # from the wall, so far

    def next_points(self) -> Pair:
        """NaN on a side that is exhausted."""
        ahead = jnp.take_along_axis(self.ladder, self.rung[:, None], axis=1, mode="fill")[:, 0]
        halfway = jnp.where(self.retreats < _MOST_RETREATS, (self.reached + self.wall) / 2, jnp.nan)
        points = jnp.where(jnp.isnan(self.wall), ahead, halfway)
        return jnp.where(points == self.reached, jnp.nan, points)


class Crossing(NamedTuple):
    """The state of a search."""

    trial: Scalar  # where the function is wanted next
    done: Flag
    sides: Sides
    side: Index  # that of the trial, or -1 for the start
    bracketed: Flag
    points: Float[Array, "3"]  # the newest, the other end of the bracket, and the one dropped last
    values: Float[Array, "3"]
    refinements: Index
    span: Pair  # the least and greatest value seen

    def best(self) -> tuple[Scalar, Scalar]:
        """The end of the bracket that is nearer to zero, and its value."""
        end = (jnp.abs(self.values[1]) < jnp.abs(self.values[0])).astype(int)
        return self.points[end], self.values[end]


@jax.jit
def begin(start: Scalar, ends: Pair) -> Crossing:
    """A search of both sides of `start` in turn, as far as the two `ends`, which may be infinite."""
    towards_finite = ends[:, None] + (start - ends[:, None]) * _REMAINING
    towards_infinite = start + jnp.sign(ends[:, None]) * jnp.where(start == 0, 1, jnp.abs(start)) * _MULTIPLES
    return _begin(start, jnp.where(jnp.isfinite(ends[:, None]), towards_finite, towards_infinite))


def _begin(start: Scalar, ladder: Float[Array, "2 rungs"]) -> Crossing:
    unknown, counts, no = as_float(np.full(3, np.nan)), jnp.zeros(2, jnp.int32), jnp.zeros((), bool)
    sides = Sides(ladder, counts, jnp.stack([start, start]), unknown[:2], unknown[:2], counts)
    return Crossing(start, no, sides, jnp.int32(-1), no, unknown, unknown, jnp.int32(0), unknown[:2])


def _step_outwards(now: Crossing, value: Scalar, hopeless: Flag) -> Crossing:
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


def _close_in(now: Crossing, value: Scalar, resolution: ArrayLike) -> Crossing:
    kept = jnp.where(value * now.values[0] > 0, jnp.array([1, 0]), jnp.array([0, 1]))
    points, values = jnp.hstack([now.trial, now.points[kept]]), jnp.hstack([value, now.values[kept]])
    (a, b, c), (fa, fb, fc) = points, values
    # Inverse quadratic interpolation where it is monotone across the bracket, and else bisection.
    along, up = (a - b) / (c - b), (fa - fb) / (fc - fb)
    quadratic = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    share = jnp.where((up**2 < along) & ((1 - up) ** 2 < 1 - along), quadratic, 0.5)
    least = (2 * epsilon() * jnp.maximum(jnp.abs(a), jnp.abs(b)) + resolution) / jnp.abs(b - a)
    return now._replace(
        trial=a + jnp.clip(share, least, 1 - least) * (b - a),
        done=~jnp.isfinite(value) | ~(least < 0.5) | (now.refinements >= _MOST_REFINEMENTS),
        points=points,
        values=values,
        refinements=now.refinements + 1,
    )


@jax.jit
def advance(now: Crossing, value: Scalar, hopeless: Flag, tolerance: Scalar, resolution: ArrayLike = 0.0) -> Crossing:
    """Take in the value at `now.trial`, or NaN. `hopeless` says not to look for the edge of such a failure.

    The search ends at a value within `tolerance` of zero, or when the bracket is as narrow as rounding or `resolution`.
    """
    options = _close_in(now, value, resolution), _step_outwards(now, value, hopeless)
    after = jax.tree.map(lambda inwards, outwards: jnp.where(now.bracketed, inwards, outwards), *options)
    span = jnp.stack([jnp.fmin(now.span[0], value), jnp.fmax(now.span[1], value)])
    return after._replace(done=after.done | (jnp.abs(value) <= tolerance), span=span)


def search_falling(fn: Callable[[Array], Array], guess: Scalar, scale: Scalar, tolerance: float) -> tuple[Scalar, Pair]:
    """The root of a falling function or NaN, and the least and greatest value seen. The first step is `scale`."""
    directions = np.array([[-1], [1]])

    def step(now: Crossing) -> Crossing:
        value = fn(now.trial)
        # The sign at the start rules out one side.
        ladder = jnp.where((now.side < 0) & (directions * value < 0), jnp.nan, now.sides.ladder)
        now = now._replace(sides=now.sides._replace(ladder=ladder))
        return advance(now, value, jnp.asarray(False), as_float(tolerance), 2 * epsilon() * scale)

    first = _begin(guess, guess + scale * as_float(directions * _MULTIPLES / _MULTIPLES[0]))
    end = jax.lax.while_loop(lambda now: ~now.done, step, first)
    root, value = end.best()
    closed = end.bracketed & jnp.isfinite(end.values[0]) & (end.refinements <= _MOST_REFINEMENTS)
    return jnp.where(closed | (jnp.abs(value) <= tolerance), root, jnp.nan), end.span


def falling_root(fn: Callable[[Array], Array], guess: Scalar, scale: Scalar) -> Scalar:
    """Where a falling `fn` crosses zero, or NaN. The implicit function theorem differentiates it by what `fn` holds."""
    guess, scale = jax.lax.stop_gradient((guess, scale))
    solve = lambda fn, guess: search_falling(fn, guess, scale, _ROUNDINGS * epsilon())[0]
    return jax.lax.custom_root(fn, guess, solve, lambda linear, y: y / linear(as_float(1)))
