import jax
import numpy as np
import pytest

import jaxr0
from jaxr0.models import Leishmaniasis
from tests.examples import near

MONTHS = np.arange(61.0)


def test_emergence_carries_the_sandflies_through_the_trap_counts():
    model = Leishmaniasis(trap_counts=[0, 0, 0, 0, 0, 0, 40, 200, 90, 50, 20, 0])
    expected = [0] * 5 + [0.63143741789, 3.1257496716, 1.2635471008, 0.71856258211, 0.27642193658, 0, 0]
    np.testing.assert_allclose(model.emergence().values, expected, rtol=1e-9)
    np.testing.assert_allclose(model.vectors(np.array([0, 7, 9])), [0.00024787521767, 1, 0.25], rtol=1e-8)


@pytest.mark.parametrize(
    ("mean", "sd", "r0"), [(6, 1.5, 1.8439265605), (5.3, 2.2, 1.9428732919), (4, 3.5, 2.0038821936)]
)
def test_r0_matches_the_reference(mean, sd, r0):
    assert jaxr0.r0(Leishmaniasis(mean, sd)) == near(r0, rel=2e-6)


def test_the_averaged_r0_and_the_derivatives_match_the_reference():
    assert jaxr0.r0(Leishmaniasis(), method=jaxr0.TimeAveraged()) == near(2.7309774668, rel=1e-8)
    gradient = jax.grad(lambda law: jaxr0.r0(Leishmaniasis(*law)))
    slopes, (_, curvature) = jax.jvp(gradient, ((6.0, 1.5),), ((0.0, 1.0),))
    np.testing.assert_allclose(slopes, [0.22556850997, 0.37204131547], rtol=2e-5)
    values = [jaxr0.r0(Leishmaniasis(6, sd), rtol=1e-9) for sd in (1.48, 1.5, 1.52)]
    assert curvature == near(np.diff(values, 2)[0] / 0.02**2, rel=1e-3)


@pytest.mark.parametrize(
    ("law", "cases"),
    [
        ((6, 1.5), [0.26678579696, 146.30466499, 70.954186377, 77.512216574, 24.238501642]),
        ((5.3, 2.2), [0.1709010699, 92.00909201, 60.501584948, 60.147411224, 53.342747319]),
    ],
)
def test_monthly_cases_match_the_reference(law, cases):
    reports = np.asarray(jaxr0.simulate(Leishmaniasis(*law), MONTHS).incidence["report"])
    np.testing.assert_allclose(reports[[5, 14, 25, 49, 59]], cases, atol=1e-3)


def test_dividing_the_sandflies_by_r0_squared_is_the_threshold():
    def late_growth(divisor):
        model = Leishmaniasis(vector_scale=1 / divisor, initial_infectious=1e-3)
        yearly = jaxr0.simulate(model, 4 * MONTHS).incidence["report"].reshape(20, 3).sum(axis=1)
        return yearly[-1] / yearly[-2]

    needed = float(jaxr0.r0(Leishmaniasis())) ** 2
    assert late_growth(1.01 * needed) < 1 < late_growth(0.99 * needed)


def test_a_fit_recovers_the_delay_from_simulated_counts():
    expected = jaxr0.simulate(Leishmaniasis(5.3, 2.2), MONTHS).incidence["report"]
    cases = jaxr0.Cases(MONTHS[:-1], MONTHS[1:], np.random.default_rng(0).poisson(100 * expected))
    free = {"delay_mean": (2, 10), "delay_sd": (0.8, 4)}
    result = jaxr0.fit(Leishmaniasis(8, 1), cases, free=free, likelihood=jaxr0.Poisson(reporting=100), starts=4)
    assert result.converged and dict(result.estimates) == near({"delay_mean": 5.3, "delay_sd": 2.2}, rel=0.02)
