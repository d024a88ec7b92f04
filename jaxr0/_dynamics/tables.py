"""What the results of the verbs share as pandas tables."""

from typing import TYPE_CHECKING, Any

import jax
import jax.core
import numpy as np

from jaxr0._core.checks import Status
from jaxr0._core.display import by_group

if TYPE_CHECKING:
    import pandas as pd


def holds_numbers(result: Any) -> bool:
    """Not while it is traced, nor if it has become a tree of shapes or of derivatives."""
    known = lambda leaf: isinstance(leaf, jax.Array | np.ndarray | np.generic) and not isinstance(leaf, jax.core.Tracer)
    return all(map(known, jax.tree.leaves(result))) and np.asarray(result.status).dtype.kind == "i"


def failures(status: Any) -> str:
    """A sentence to follow a heading, or nothing if all is well."""
    codes = np.ravel(status)
    reasons = ", ".join(Status(code).name for code in np.unique(codes) if code)
    share = f"{np.count_nonzero(codes)} of {codes.size} " if np.ndim(status) else ""
    return f" {share}FAILED: {reasons}." if reasons else ""


def row_index(levels: dict[str, np.ndarray]) -> "pd.Index":
    import pandas as pd

    index = pd.MultiIndex.from_arrays([values.ravel() for values in levels.values()], names=list(levels))
    return index if len(levels) > 1 else index.get_level_values(0)


def batch_names(count: int) -> list[str]:
    return ["batch"] if count == 1 else [f"batch_{axis}" for axis in range(count)]


def side_by_side(state: dict, flows: dict, leading: int) -> dict[str, np.ndarray]:
    renamed = {f"{name} (flow)" if name in state else name: values for name, values in flows.items()}
    return by_group(dict(state) | renamed, leading)
