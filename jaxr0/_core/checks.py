"""Checks that raise in a plain call, and become a status under `jit` and `vmap`."""

import enum
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from .runtime import as_float

STATUS_TAG = "jaxr0_status"


class Status(enum.IntEnum):
    """Why a result is NaN. `Status(int(result.status)).name` spells a code out."""

    OK = 0
    INVALID_PARAMETER = 1
    INVALID_TIMES = 2
    NEGATIVE_RATE = 3
    NOT_FINITE = 4
    NOT_PERIODIC = 5
    UNDECLARED_JUMP = 6
    NO_DISEASE_FREE_STATE = 7
    INFECTED_NEVER_LEAVE = 8
    TOO_STIFF = 9
    NOT_CONVERGED = 10
    DIVERGES = 11
    UNRESOLVED_DELAY = 12
    NO_CRITICAL_VALUE = 13
    NO_ENDEMIC_STATE = 14
    NEVER_SETTLES = 15
    EVENT_LIMIT = 16


_NUMERICAL = (Status.TOO_STIFF, Status.NOT_CONVERGED, Status.DIVERGES, Status.UNRESOLVED_DELAY)


class Check(eqx.Module):
    """One thing that can go wrong. `$0`, `$1`, ... in the message stand for `values`."""

    failed: Array
    values: tuple[Array, ...]
    status: Status = eqx.field(static=True)
    message: str = eqx.field(static=True)

    def __init__(self, failed: ArrayLike, status: Status, message: str, *values: ArrayLike):
        self.failed = jnp.any(jnp.asarray(failed))
        self.values = tuple(jax.lax.stop_gradient(as_float(value)) for value in values)
        self.status = status
        self.message = message


def any_failed(checks: Sequence[Check]) -> Array:
    return jnp.any(jnp.array([check.failed for check in checks], bool))


class Verdict(eqx.Module):
    """The first of a list of checks to fail, small enough to return from `jit`."""

    status: Array
    details: Array  # which check, then the values of all of them
    messages: tuple[tuple[str, int], ...] = eqx.field(static=True)  # each with its number of values

    def __init__(self, checks: Sequence[Check]):
        # The last entry stands for success.
        first = jnp.argmax(jnp.array([*(check.failed for check in checks), True]))
        status = jnp.asarray(np.array([*(check.status for check in checks), Status.OK], np.int32))[first]
        # The tag lets a sweep see a failure even if its function hides the NaN.
        self.status = checkpoint_name(status, STATUS_TAG)
        self.details = jnp.hstack([as_float(first), *(value.ravel() for check in checks for value in check.values)])
        self.messages = tuple((check.message, sum(value.size for value in check.values)) for check in checks)

    def mask(self, result: Any) -> Any:
        """NaN where a check failed. A product, so that derivatives are NaN too."""
        factor = jnp.where(self.status == Status.OK, 1.0, jnp.nan)
        return jax.tree.map(lambda leaf: leaf * factor, result)

    def known_status(self) -> Status | None:
        """None while tracing."""
        return None if isinstance(self.status, jax.core.Tracer) else Status(int(self.status))

    def throw(self) -> None:
        status = self.known_status()
        if not status:
            return
        index, *values = jax.lax.stop_gradient(self.details).tolist()
        message, count = self.messages[int(index)]
        offset = sum(count for _, count in self.messages[: int(index)])
        for position, value in reversed(list(enumerate(values[offset : offset + count]))):
            message = message.replace(f"${position}", f"{value:.10g}")
        # A list of values is padded with infinities.
        message = message.replace(", inf", "")
        raise (RuntimeError if status in _NUMERICAL else ValueError)(message)


def first_where(condition: Array, values: ArrayLike) -> Array:
    """The first offending element, for a message."""
    return jnp.ravel(values)[jnp.argmax(jnp.ravel(condition)) if jnp.size(values) > 1 else 0]
