"""Results as tables, for a terminal and for a notebook. Needs no JAX."""

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_LIMITS: dict[str, Any] = {
    "max_rows": 12,
    "max_cols": 12,
    "float_format": lambda value: f"{value:.{6 if value % 1 else 12}g}",
    "na_rep": "-",
}


def element_labels(name: str, shape: tuple[int, ...], separator: str = ", ") -> dict[str, tuple[int, ...]]:
    """The index of each element of an array, under a label such as "beta[0, 1]". A scalar's label is `name`."""
    return {f"{name}[{separator.join(map(str, index))}]" if index else name: index for index in np.ndindex(shape)}


def by_group(arrays: Mapping[str, Any], leading: int) -> dict[str, np.ndarray]:
    """One flat array for each group, named like "I[2]" or "I[2,0]". The first `leading` axes are not groups."""
    columns = {}
    for name, values in arrays.items():
        values = np.asarray(values)
        for label, index in element_labels(name, values.shape[leading:], ",").items():
            columns[label] = values[(..., *index)].ravel()
    return columns


def as_text(heading: str, table: "pd.DataFrame") -> str:
    return f"{heading}\n{table.to_string(**_LIMITS)}"


def as_html(heading: str, table: "pd.DataFrame") -> str:
    paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in heading.splitlines())
    # The classes stop a notebook from typesetting a name that holds dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{paragraphs}{table.to_html(border=0, **_LIMITS)}</div>'


class Shown:
    """Prints as a heading over a table."""

    def _shown(self) -> "tuple[str, pd.DataFrame] | None":
        """None if there are no numbers to show, as under `jit`."""
        raise NotImplementedError

    def __repr__(self) -> str:
        shown = self._shown()
        return super().__repr__() if shown is None else as_text(*shown)

    def _repr_html_(self) -> str | None:
        shown = self._shown()
        return None if shown is None else as_html(*shown)
