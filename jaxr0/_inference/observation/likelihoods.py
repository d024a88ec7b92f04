"""How observed counts scatter around a model's expected counts.

Each law gives the loss -log p(y | m) of a count y with the mean m, constants included, so that the AICs of different
laws can be compared. The default is the negative binomial with the dispersion k, which allows for overdispersion:

    p(y | m) = Γ(k + y) / (Γ(k) y!) × (k / (k + m))^k × (m / (k + m))^y,    variance m + m²/k
"""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxr0._core.compilation.identity import unknown
from jaxr0._core.runtime import as_float, smallest
from jaxr0._model.parameters import Parameterised, parameter

_LARGEST_POISSON_MEAN = 1e15  # NumPy refuses means not far above this, whose scatter is under 1e-7 of them anyway
_STIRLING_FROM = 50.0  # from here on, three terms of Stirling's series are good to 1e-15
# A fitted sd stays above this share of the counts, which is about the solver's error, so that the loss stays finite.
_LEAST_SD = 1e-7


class Nuisance(NamedTuple):
    """A parameter of the scatter that the user left to be fitted."""

    start: float
    low: float
    high: float


class Likelihood(Parameterised):
    """The base class of the laws of counts, such as `Poisson` and `NegativeBinomial`.

    The expected count is `reporting` times what the model observes, plus a `background`.
    The background is counted cases per unit time, such as imports; for prevalence it is a level.

    A subclass declares the fields `reporting` and `background`, where None means 1 and 0, and
    defines these methods, each of which returns one number for each count:

    - `_losses(mean, counts, smoothing)`, in JAX: minus the logarithm of the probability or density.
      `smoothing` can be ignored unless the loss has a corner.
    - `_sd(mean)`, in NumPy: the standard deviation, for residuals and robust intervals.
    - `_draw(random, mean)`, with a NumPy generator: a random count. Only forecasts and the bootstrap need it.

    Declare further fields with `parameter`. Those that `_nuisances` lists, such as a dispersion, are
    fitted unless they are given.
    """

    reporting: eqx.AbstractVar[Any]
    background: eqx.AbstractVar[Any]

    # The loss is convex in the logarithm of the mean, rather than in the mean.
    _log_link: ClassVar[bool] = False
    # The loss is a negative log-likelihood, and not just a distance.
    _is_density: ClassVar[bool] = True

    @abc.abstractmethod
    def _losses(self, mean: Array, counts: Array, smoothing: ArrayLike) -> Array:
        """One term for each count. `smoothing` rounds off a corner, if the loss has one."""

    def _least_curvature(self, mean: Array, counts: Array, smoothing: ArrayLike) -> ArrayLike:
        """What the search assumes where the loss is straight."""
        return 0.0

    def _nuisances(self, counts: np.ndarray) -> dict[str, Nuisance]:
        """The fields that are fitted unless they are given, with a start and bounds that suit these counts."""
        return {}

    def _accept(self, counts: np.ndarray) -> None:
        """Raise if these counts cannot come from this law."""

    def _draw(self, random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        raise NotImplementedError(f"To draw counts from {type(self).__name__}, define its _draw(random, mean).")

    @abc.abstractmethod
    def _sd(self, mean: np.ndarray) -> np.ndarray: ...

    def _residuals(self, mean: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return (counts - mean) / self._sd(mean)

    def _mean(self, observed: Array, exposure: Array) -> Array:
        mean = observed if self.reporting is None else self.reporting * observed
        return mean if self.background is None else mean + self.background * exposure

    def _terms(self, counts: Array, exposure: Array) -> Any:
        """All that a compiled loss takes from a law of the user's own, for a probe."""
        at = self._mean(unknown(counts.shape), exposure), counts, unknown()
        return self._losses(*at), self._least_curvature(*at), self._log_link, self._is_density


def is_built_in(likelihood: Likelihood) -> bool:
    return type(likelihood).__module__ == __name__


def least_mean() -> float:
    """Added to a mean before its logarithm is taken. Its square is still a number, as a second derivative needs."""
    return smallest() ** 0.5


def _log(mean: Array) -> Array:
    return jnp.log(mean + least_mean())


def _spread(counts: np.ndarray) -> Nuisance:
    size = float(np.sqrt(np.mean(counts**2))) or 1.0
    return Nuisance(float(np.std(counts)) or size, _LEAST_SD * size, math.inf)


def _poisson(random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    drawn = mean < _LARGEST_POISSON_MEAN
    return np.where(drawn, random.poisson(np.where(drawn, mean, 0)), mean)


class Poisson(Likelihood):
    """Variance equal to the mean. Counts need not be whole. Real counts usually scatter more."""

    reporting: Any = parameter(None, domain="positive")
    background: Any = parameter(None, domain="nonnegative")
    _log_link: ClassVar[bool] = True

    def _losses(self, mean: Array, counts: Array, smoothing: ArrayLike) -> Array:
        return mean - counts * _log(mean) + gammaln(counts + 1)

    def _draw(self, random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return _poisson(random, mean)

    def _sd(self, mean: np.ndarray) -> np.ndarray:
        return np.sqrt(mean + least_mean())


def _log_rising(k: Array, counts: Array) -> Array:
    """log(Γ(k + counts) / (Γ(k) k^counts)). Stirling's series keeps the digits when k is large."""
    large = jnp.where(k > _STIRLING_FROM, k, _STIRLING_FROM)
    tail = lambda x: (1 / 12 - (1 / 360 - 1 / (1260 * x**2)) / x**2) / x
    series = (large + counts - 0.5) * jnp.log1p(counts / large) - counts + tail(large + counts) - tail(large)
    return jnp.where(k > _STIRLING_FROM, series, gammaln(k + counts) - gammaln(k) - counts * jnp.log(k))


class NegativeBinomial(Likelihood):
    """Variance m + m²/dispersion for mean m. The dispersion is fitted unless given. Counts need not be whole."""

    dispersion: Any = parameter(None, domain="positive")
    reporting: Any = parameter(None, domain="positive")
    background: Any = parameter(None, domain="nonnegative")
    _log_link: ClassVar[bool] = True

    def _losses(self, mean: Array, counts: Array, smoothing: ArrayLike) -> Array:
        k = self.dispersion
        return (k + counts) * jnp.log1p(mean / k) - counts * _log(mean) + gammaln(counts + 1) - _log_rising(k, counts)

    def _nuisances(self, counts: np.ndarray) -> dict[str, Nuisance]:
        # At the upper bound, the variance is within a millionth of Poisson's.
        return {"dispersion": Nuisance(2.0, 1e-4, 1e6 * max(float(np.max(counts)), 1))}

    def _draw(self, random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        k = float(self.dispersion)
        return _poisson(random, mean * random.gamma(k, 1 / k, mean.shape))

    def _sd(self, mean: np.ndarray) -> np.ndarray:
        return np.sqrt(mean + mean**2 / float(self.dispersion) + least_mean())


def _normal(residuals: Array, sd: Array) -> Array:
    return -jax.scipy.stats.norm.logpdf(residuals, scale=sd)


class _ConstantScatter(Likelihood):
    def _draw(self, random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return random.normal(mean, self._sd(mean))

    def _sd(self, mean: np.ndarray) -> np.ndarray:
        return np.full_like(mean, float(getattr(self, "sd", 1)))


class Normal(_ConstantScatter):
    """A constant standard deviation `sd`, fitted unless given."""

    sd: Any = parameter(None, domain="positive")
    reporting: Any = parameter(None, domain="positive")
    background: Any = parameter(None, domain="nonnegative")

    def _losses(self, mean: Array, counts: Array, smoothing: ArrayLike) -> Array:
        return _normal(counts - mean, self.sd)

    def _nuisances(self, counts: np.ndarray) -> dict[str, Nuisance]:
        return {"sd": _spread(counts)}


class LogNormal(Likelihood):
    """log(count) is normal around log(expected), with `sd` fitted unless given. No count may be zero."""

    sd: Any = parameter(None, domain="positive")
    reporting: Any = parameter(None, domain="positive")
    background: Any = parameter(None, domain="nonnegative")
    _log_link: ClassVar[bool] = True

    def _losses(self, mean: Array, counts: Array, smoothing: ArrayLike) -> Array:
        return _normal(jnp.log(counts) - _log(mean), self.sd) + jnp.log(counts)

    def _nuisances(self, counts: np.ndarray) -> dict[str, Nuisance]:
        return {"sd": Nuisance(1.0, _LEAST_SD, math.inf)}

    def _accept(self, counts: np.ndarray) -> None:
        if zeros := int(np.sum(counts == 0)):
            raise ValueError(f"LogNormal needs positive counts, and {zeros} are zero. Use NegativeBinomial.")

    def _draw(self, random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return mean * random.lognormal(0, float(self.sd), mean.shape)

    def _sd(self, mean: np.ndarray) -> np.ndarray:
        return float(self.sd) * (mean + least_mean())

    def _residuals(self, mean: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.log(counts / (mean + least_mean())) / float(self.sd)


class LeastSquares(_ConstantScatter):
    """The plain sum of squared errors. Intervals assume normal errors of one size."""

    reporting: Any = parameter(None, domain="positive")
    background: Any = parameter(None, domain="nonnegative")
    _is_density: ClassVar[bool] = False

    def _losses(self, mean: Array, counts: Array, smoothing: ArrayLike) -> Array:
        return (counts - mean) ** 2


class LeastAbsolute(_ConstantScatter):
    """The plain sum of absolute errors. It gives no intervals."""

    reporting: Any = parameter(None, domain="positive")
    background: Any = parameter(None, domain="nonnegative")
    _is_density: ClassVar[bool] = False

    def _losses(self, mean: Array, counts: Array, smoothing: ArrayLike) -> Array:
        return jnp.sqrt((counts - mean) ** 2 + as_float(smoothing) ** 2)

    def _least_curvature(self, mean: Array, counts: Array, smoothing: ArrayLike) -> ArrayLike:
        return 0.3 / (self._losses(mean, counts, smoothing) + least_mean())
