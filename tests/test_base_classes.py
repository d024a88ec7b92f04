"""A subclass that defines just what the docstring of its base class asks for works."""

import tomllib
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxr0
from jaxr0 import Delay, Fixed, Flow, Gamma
from tests.examples import SIR, near

FAMILIES = {
    "Stay": "Gamma Fixed",
    "Forcing": "Sinusoid FourierSeries Steps Interpolation Switch",
    "R0Method": "Floquet Fourier Discretised Perturbation TimeAveraged",
    "Likelihood": "Poisson NegativeBinomial Normal LogNormal LeastSquares LeastAbsolute",
}


@pytest.mark.parametrize("base", FAMILIES)
def test_the_built_in_classes_share_a_public_base(base):
    assert all(issubclass(getattr(jaxr0, name), getattr(jaxr0, base)) for name in FAMILIES[base].split())


def test_the_version_is_that_of_the_project():
    project = tomllib.loads((Path(jaxr0.__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))
    assert jaxr0.__version__ == project["project"]["version"]


@pytest.mark.parametrize("shape", [1, 2.5, 150])
def test_a_gamma_stay_has_the_survival_curve_of_its_law(shape):
    law, ages = stats.gamma(shape, scale=6 / shape), np.linspace(0, 20, 9)
    stay = Gamma(law.mean(), law.std())
    np.testing.assert_allclose(stay.survival(ages), law.sf(ages), rtol=1e-9)
    assert law.isf(1e-6) < stay.longest() < 1.5 * law.isf(1e-6)


def test_a_fixed_stay_ends_at_its_duration():
    assert Fixed(2).survival(np.array([0, 1.99, 2, 3])).tolist() == [1, 1, 0, 0] and Fixed(2).longest() == 2


class Infectious(jaxr0.Model):
    stay: jaxr0.Stay
    compartments = infected = ("I",)

    def flows(self, t, y):
        return {"infection": Flow(None, "I", 0.5 * y["I"]), "recovery": Delay("I", None, self.stay)}

    def initial_state(self):
        return {"I": 1}


@pytest.mark.slow
def test_a_gamma_whose_survival_is_replaced_follows_the_new_curve():
    class Halved(Gamma):
        def survival(self, age):
            return super().survival(2 * age)

    assert jaxr0.r0(Infectious(Halved(6, 3))) == near(0.5 * 3, rel=1e-4)


@pytest.mark.slow
def test_the_jumps_of_a_forcing_of_ones_own_are_seen():
    class Season(jaxr0.Forcing):
        length: float
        period = 365.0

        def __call__(self, t):
            return jnp.where(t % self.period < self.length, 0.5, 0.1)

        def breakpoints(self):
            return 0, self.length

    class Seasonal(SIR):
        season: Season = None
        period = 365.0

        def contact(self, t):
            return self.season(t)

    assert jaxr0.r0(Seasonal(season=Season(73))) == near((0.2 * 0.5 + 0.8 * 0.1) / 0.2, rel=1e-6)


def test_a_method_of_ones_own_gives_r0():
    class AtNewYear(jaxr0.R0Method):
        def _estimate(self, system, accuracy, request):
            F, V = system.matrices(0.0 * system.schedule.period)
            return self.result(F[0, 0] / V[0, 0], accuracy.rtol)

    solution = jaxr0.solve_r0(jaxr0.models.BirthDeath(), method=AtNewYear())
    assert [solution.value, solution.error] == near([0.5 * 1.9 / 0.2, 1e-6])


@pytest.mark.slow
def test_a_likelihood_of_ones_own_is_fitted_and_draws_only_if_it_says_how():
    class Exponential(jaxr0.Likelihood):
        reporting: float = None
        background: float = None

        def _losses(self, mean, counts, smoothing):
            return jnp.log(mean) + counts / mean

        def _sd(self, mean):
            return mean

    days, counts = np.arange(7.0), np.array([3, 9, 4, 1, 12, 7])
    model = jaxr0.models.BirthDeath(1, 1, epsilon=0, death_epsilon=0)
    cases, free = jaxr0.Cases(days[:-1], days[1:], counts), {"initial_infectious": (1, 50)}
    result = jaxr0.fit(model, cases, free=free, likelihood=Exponential(), starts=2)
    assert result.estimates["initial_infectious"] == near(counts.mean(), rel=1e-4)
    with pytest.raises(NotImplementedError, match="Exponential, define its _draw"):
        result.interval("initial_infectious", method="bootstrap", draws=40)
