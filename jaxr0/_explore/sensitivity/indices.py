"""The results of a global sensitivity analysis."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from jaxr0._core.display import element_labels
from jaxr0._core.names import ByName

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, repr=False)
class _Indices:
    mean: float
    variance: float
    level: float
    evaluations: int
    _subject: str

    _title: ClassVar[str]

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each parameter, or for each number of an array. An interval is two columns."""
        import pandas

        def column(values: dict) -> dict[str, float]:
            return {
                label: np.asarray(value)[index]
                for name, value in values.items()
                for label, index in element_labels(name, np.shape(value)).items()
            }

        columns = {}
        for title, values in vars(self).items():
            if title.endswith("_interval"):
                for end, word in enumerate(("low", "high")):
                    columns[title.replace("interval", word)] = column({name: v[end] for name, v in values.items()})
            elif isinstance(values, dict):
                columns[title] = column(values)
        return pandas.DataFrame(columns).rename_axis("parameter")

    def __repr__(self) -> str:
        table = self.to_pandas().rename_axis(None)
        header = [title.rpartition("_")[2] if title.endswith(("_low", "_high")) else title for title in table.columns]
        return (
            f"{self._title} of {self._subject} (mean {self.mean:.4g}, sd {self.variance**0.5:.4g}), from "
            f"{self.evaluations:,} evaluations, with {100 * self.level:g}% intervals\n"
            + table.to_string(header=header, float_format="{:.3g}".format, col_space=9)
        )


@dataclasses.dataclass(frozen=True, repr=False)
class SobolIndices(_Indices):
    """The result of `sobol_indices`. Each index is a dict by parameter name, and each interval is `(low, high)`.

    Attributes:
        first_order: the share of the variance that a parameter explains alone.
        total_order: the share that it takes part in, alone or with others.
        mean, variance: of the function over the ranges.
    """

    first_order: ByName
    first_order_interval: ByName
    total_order: ByName
    total_order_interval: ByName

    _title = "Sobol indices"


@dataclasses.dataclass(frozen=True, repr=False)
class DerivativeIndices(_Indices):
    """The result of `derivative_indices`. Each index is a dict by parameter name, and each interval is `(low, high)`.

    Attributes:
        mean_square: the mean of the squared derivative, in the units of the function and the parameter.
        total_bound: an upper bound on the total Sobol index. It has no units, and may exceed 1.
        mean, variance: of the function over the ranges.
    """

    mean_square: ByName
    mean_square_interval: ByName
    total_bound: ByName
    total_bound_interval: ByName

    _title = "Derivative-based indices"
