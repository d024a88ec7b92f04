"""The one check that a rate is finite and not negative."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxr0._core.checks import Check, Status
from jaxr0._core.runtime import Tolerance

ROUNDING = Tolerance(4e-10)  # a rate that cancels to zero may come out this share of its usual size below it


def rate_checks(
    subject: str, rate: Array, where: str, *values: ArrayLike, noise: Array | None = None, signed: bool = False
) -> tuple[Check, Check]:
    """That `rate` is not negative, and that it is finite. Report the first kind first: it often causes the second.

    Args:
        subject: names the rate, at the start of a sentence.
        where: follows it, as in "at t = $1". `$1`, `$2`, ... stand for `values`.
        noise: how far below zero is still zero. By default it follows from the largest element.
        signed: for a net rate, births less deaths, which may be negative.
    """
    below = rate < -(ROUNDING() * jnp.max(jnp.abs(rate)) if noise is None else noise)
    lowest = jnp.min(jnp.where(below, rate, 0))
    negative = (
        f"{subject} has a negative rate, $0, {where}. Check the parameters and forcing that it uses. "
        "If it stands for births less deaths, write it as two flows."
    )
    invalid = (
        f"{subject} is not finite {where}. Look for a NaN, a division by zero, unbounded growth, or a power of the "
        "infected below 1."
    )
    return (
        Check(below & (not signed), Status.NEGATIVE_RATE, negative, lowest, *values),
        Check(~jnp.isfinite(rate), Status.NOT_FINITE, invalid, lowest, *values),
    )


def by_kind(pairs: list[tuple[Check, Check]]) -> list[Check]:
    return [check for kind in zip(*pairs, strict=True) for check in kind]
