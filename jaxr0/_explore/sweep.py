"""A function of a model, over many parameter sets."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._core.checks import Status
from .._core.workers import core_count, in_threads, progress_bar
from .kernel import evaluate_chunk
from .rows import Rows, inner_dimensions, rows_of

if TYPE_CHECKING:
    import xarray

_CHUNK = 1024


def _default_chunk(model: Any, rows: int) -> int:
    """Large enough to vectorise, small enough to stay in the cache and to occupy every core."""
    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(model))
    wanted = min(_CHUNK, -(-rows // core_count()), max(1, (1 << 16) // max(numbers, 1)))
    return 1 << (wanted - 1).bit_length()


def _warn_of_failures(rows: Rows, status: np.ndarray) -> None:
    tally = np.bincount(status)
    reasons = ", ".join(f"{count} {Status(code).name}" for code, count in enumerate(tally) if code and count)
    if reasons:
        first = {name: values[0].tolist() for name, values in rows.chunk(int(np.argmax(status != 0)), 1).items()}
        warnings.warn(
            f"{status.size - tally[0]} of {status.size} rows failed and are NaN, with `ok` false ({reasons}). "
            f"The first is at {first}: call the function on that model for the full message.",
            stacklevel=3,
        )


def _dataset(rows: Rows, variables: dict[str, np.ndarray], status: np.ndarray) -> "xarray.Dataset":
    import xarray

    dimensions, shape = tuple(rows.dimensions), tuple(rows.dimensions.values())
    data: dict[str, Any] = {
        name: (dimensions + inner_dimensions(name, values.ndim - 1), values.reshape(shape + values.shape[1:]))
        for name, values in variables.items()
    }
    meanings = {"flag_values": [int(code) for code in Status], "flag_meanings": " ".join(Status.__members__)}
    data["ok"] = (dimensions, (status == Status.OK).reshape(shape))
    data["status"] = (dimensions, status.reshape(shape), meanings)
    return xarray.Dataset(data, rows.coordinates())


def sweep(
    fn: Callable[[Any], Any],
    model: Any,
    *,
    grid: Mapping[str, Any] | None = None,
    samples: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Evaluate `fn` on copies of `model` with changed parameters, in batches, on every core.

    Args:
        fn: a function of a model that JAX can trace, such as `jaxr0.r0`. It may return a
            number, an array or a dict of them.
        model: supplies the parameters that are not swept.
        grid: values by parameter name. Every combination is taken, with a dimension for each.
        samples: values by parameter name (a dict or a DataFrame), taken row by row along the
            dimension "sample".
        chunk_size: rows per batch. Lower it if `fn` needs much memory.
        progress: show a bar on standard error. By default, on a terminal if the work is slow.

    Returns:
        A Dataset with a variable named after `fn`, or one for each key of its dict. A row that
        fails is NaN, with `ok` false and a `Status` code in `status`.
    """
    if not callable(fn):
        raise TypeError(f"sweep takes a function first, as in sweep(jaxr0.r0, model, ...); got {type(fn).__name__}.")
    rows = rows_of(model, grid, samples)
    total = rows.count_all
    size = _default_chunk(model, total) if chunk_size is None else chunk_size
    if not (isinstance(size, int) and size >= 1):
        raise ValueError(f"chunk_size must be a positive whole number; got {chunk_size}.")

    def work(first: int) -> tuple[int, dict[str, np.ndarray], np.ndarray]:
        return first, *jax.device_get(evaluate_chunk(fn, model, rows.chunk(first, size)))

    variables: dict[str, np.ndarray] = {}
    status = np.empty(total, np.int8)
    with progress_bar(progress, total, "sweep", " rows") as bar:
        for first, values, codes in in_threads(work, range(0, total, size)):
            if not first:
                if clash := sorted(set(values) & {"ok", "status", *rows.values, *rows.dimensions}):
                    raise ValueError(f"The result {clash[0]!r} has the name of a parameter or a flag: rename it.")
                variables = {name: np.empty((total, *part.shape[1:]), part.dtype) for name, part in values.items()}
            count = min(size, total - first)
            status[first : first + count] = codes[:count]
            for name, part in values.items():
                variables[name][first : first + count] = part[:count]
            bar.update(count)
    _warn_of_failures(rows, status)
    return _dataset(rows, variables, status)
