"""Uncertain parameters, as a map from the unit cube."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from scipy import stats

from jaxr0._core.messages import worded
from jaxr0._core.names import ByName, require_known
from jaxr0._model.parameters import parameters


class Uncertain(NamedTuple):
    """A parameter with its distribution. The numbers of an array vary independently."""

    name: str
    shape: tuple[int, ...]
    law: Any  # a distribution of scipy.stats; the classic and the newer ones share no base class

    def at(self, probabilities: np.ndarray) -> np.ndarray:
        """The values at which the distribution function reaches `probabilities`."""
        quantile = self.law.ppf if hasattr(self.law, "ppf") else self.law.icdf
        return quantile(probabilities.reshape(len(probabilities), *self.shape))

    @property
    def is_continuous(self) -> bool:
        # SciPy's newer discrete laws have a density, which is infinite.
        middle = np.full((1, *self.shape), 0.5)
        return hasattr(self.law, "pdf") and bool(np.isfinite(self.law.pdf(self.at(middle))).all())

    def poincare_weight(self, probabilities: np.ndarray) -> np.ndarray:
        """A w for which the variance of any g(x) is at most the mean of w g'(x)²."""
        density = self.law.pdf(self.at(probabilities)).reshape(probabilities.shape)
        if getattr(getattr(self.law, "dist", self.law), "name", type(self.law).__name__).lower() == "uniform":
            return 1 / (np.pi * density) ** 2  # (high - low)² / π², the least constant that serves
        # Any other law is a transformed standard normal one, for which w = 1.
        return (stats.norm.pdf(stats.norm.ppf(probabilities)) / density) ** 2


def _law(name: str, given: Any, shape: tuple[int, ...]) -> Any:
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        return given
    subject = worded("<ranges[{name!r}]>", name=name)
    try:
        low, high = (np.broadcast_to(np.asarray(end, float), shape) for end in given)
    except (TypeError, ValueError):
        raise ValueError(
            subject + f" must be a pair (low, high) that fits the shape {shape}, "
            f"or a SciPy distribution; got {given!r}."
        ) from None
    if not np.all(np.isfinite(low) & np.isfinite(high) & (low < high)):
        raise ValueError(subject + f" needs finite ends with low < high; got {given!r}.")
    return stats.uniform(low, high - low)


class Ranges:
    """The uncertain parameters. Each of their `size` numbers is one axis of the unit cube."""

    def __init__(self, model: eqx.Module, ranges: Mapping[str, Any]):
        if not isinstance(ranges, Mapping) or not ranges:
            raise ValueError(f"ranges must be a dict such as {{'beta': (0.1, 0.5)}}; got {ranges!r}.")
        known, self.inputs = parameters(model), list[Uncertain]()
        for name, given in ranges.items():
            require_known(name, known, "parameter", type(model).__name__)
            shape = np.shape(known[name][0])
            self.inputs.append(Uncertain(name, shape, _law(name, given, shape)))
        self._ends = np.cumsum([math.prod(each.shape) for each in self.inputs])
        self.size = int(self._ends[-1])

    def points(self, samples: int, copies: int, seed: int) -> list[np.ndarray]:
        """Independent sets of scrambled Sobol points in the unit cube."""
        if not (isinstance(samples, numbers.Integral) and samples >= 16 and samples & (samples - 1) == 0):
            raise ValueError(
                worded("<samples> must be a power of 2 and at least 16, such as 1024; got {got!r}.", got=samples)
            )
        sequence = stats.qmc.Sobol(copies * self.size, bits=64, rng=np.random.default_rng(seed))
        return np.split(sequence.random(int(samples)), copies, axis=1)

    def split(self, flat: np.ndarray) -> list[tuple[Uncertain, np.ndarray]]:
        """Each parameter with its part of the last axis."""
        return list(zip(self.inputs, np.split(flat, self._ends[:-1], axis=-1), strict=True))

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return {each.name: each.at(probabilities) for each, probabilities in self.split(points)}

    def by_name(self, flat: np.ndarray) -> ByName:
        """A float for each scalar parameter, and an array for each array."""
        shaped = {each.name: part.reshape(each.shape) for each, part in self.split(flat)}
        return ByName("parameter", {name: part if part.ndim else float(part) for name, part in shaped.items()})

    def pairs_by_name(self, low: np.ndarray, high: np.ndarray) -> ByName:
        highs = self.by_name(high)
        return ByName("parameter", {name: (end, highs[name]) for name, end in self.by_name(low).items()})
