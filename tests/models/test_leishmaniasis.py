import jax
import numpy as np
import pytest

import jaxr0
from jaxr0.models import Leishmaniasis
from tests.examples import near
from tests.reference.values import REFERENCE

MONTHS = np.arange(61.0)
EXPECTED = REFERENCE["Leishmaniasis"]


def test_emergence_carries_the_sandflies_through_the_trap_counts():
    model = Leishmaniasis(trap_counts=[0, 0, 0, 0, 0, 0, 40, 200, 90, 50, 20, 0])
    np.testing.assert_allclose(model.emergence().values, EXPECTED["emergence"], rtol=1e-9)
    np.testing.assert_allclose(model.vectors(np.array([0, 7, 9])), EXPECTED["vectors_in_months_0_7_9"], rtol=1e-8)


@pytest.mark.parametrize("law", [(5.3, 2.2), (4, 3.5)])
def test_r0_matches_the_reference(law):
    assert jaxr0.r0(Leishmaniasis(*law)) == near(EXPECTED["r0_by_law"][str(law)], rel=2e-6)


@pytest.mark.slow
def test_the_averaged_r0_and_the_derivatives_match_the_reference():
    assert jaxr0.r0(Leishmaniasis(), method=jaxr0.TimeAveraged()) == near(EXPECTED["averaged_r0"], rel=1e-8)
    gradient = jax.grad(lambda law: jaxr0.r0(Leishmaniasis(*law)))
    slopes, (_, curvature) = jax.jvp(gradient, ((6.0, 1.5),), ((0.0, 1.0),))
    np.testing.assert_allclose(slopes, EXPECTED["slopes"], rtol=2e-5)
    values = [jaxr0.r0(Leishmaniasis(6, sd), rtol=1e-9) for sd in (1.48, 1.5, 1.52)]
    assert curvature == near(np.diff(values, 2)[0] / 0.02**2, rel=1e-3)


@pytest.mark.parametrize("law", [(6, 1.5), (5.3, 2.2)])
def test_monthly_cases_match_the_reference(law):
    cases = EXPECTED["cases_in_months_5_14_25_49_59"][str(law)]
    reports = np.asarray(jaxr0.simulate(Leishmaniasis(*law), MONTHS).incidence["report"])
    np.testing.assert_allclose(reports[[5, 14, 25, 49, 59]], cases, atol=1e-3)


def test_dividing_the_sandflies_by_r0_squared_is_the_threshold():
    def late_growth(divisor):
        model = Leishmaniasis(vector_scale=1 / divisor, initial_infectious=1e-3)
        yearly = jaxr0.simulate(model, 4 * MONTHS).incidence["report"].reshape(20, 3).sum(axis=1)
        return yearly[-1] / yearly[-2]

    needed = float(jaxr0.r0(Leishmaniasis())) ** 2
    assert late_growth(1.01 * needed) < 1 < late_growth(0.99 * needed)


@pytest.mark.slow
def test_a_fit_recovers_the_delay_from_simulated_counts():
    expected = jaxr0.simulate(Leishmaniasis(5.3, 2.2), MONTHS).incidence["report"]
    cases = jaxr0.Cases(MONTHS[:-1], MONTHS[1:], np.random.default_rng(0).poisson(100 * expected))
    free = {"delay_mean": (2, 10), "delay_sd": (0.8, 4)}
    result = jaxr0.fit(Leishmaniasis(8, 1), cases, free=free, likelihood=jaxr0.Poisson(reporting=100), starts=4)
    assert result.converged and dict(result.estimates) == near({"delay_mean": 5.3, "delay_sd": 2.2}, rel=0.02)
