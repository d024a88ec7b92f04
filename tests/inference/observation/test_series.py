"""Counts without noise, from closed forms, which a fit must reproduce exactly."""

import numpy as np
import pytest

import jaxr0
from jaxr0 import Cases, Poisson
from tests.examples import near
from tests.inference import growth
from tests.inference.growth import GAMMA, Growth

ORIGIN = np.datetime64("2021-01-01")
BETAS, SEEDS, INTRODUCED = np.array([0.25, 0.29]), np.array([30.0, 10.0]), 17.4


def recovered(edges):
    since = np.maximum(edges - INTRODUCED, 0)[:, None]
    return growth.expected(BETAS, SEEDS, since[:-1], since[1:])


@pytest.fixture(scope="module")
def series():
    weeks, days, surveys = np.arange(0, 85, 7), np.arange(30, 60), np.array([10, 25, 47, 80])
    by_group = 0.4 * recovered(weeks) + 0.5 * 7
    by_group[3, 1] = np.nan
    prevalence = (SEEDS * np.exp((BETAS - GAMMA) * (surveys[:, None] - INTRODUCED))).sum(axis=1) * (
        surveys > INTRODUCED
    )
    return {
        "weekly": Cases(ORIGIN + weeks[:-1], ORIGIN + weeks[1:], by_group),
        "daily": Cases(ORIGIN + days[:-1], ORIGIN + days[1:], 0.1 * recovered(days)[:, 1])[np.arange(29) % 7 < 5],
        "I": Cases(ORIGIN + surveys, ORIGIN + surveys + 1, prevalence),
    }


def fit(series, **options):
    defaults = {
        "free": {"beta": (0.1, 0.5), "t0": ("2021-01-12", "2021-01-25"), "weekly.reporting": None},
        "observe": {"weekly": "recovery", "daily": "recovery[1]"},
        "likelihood": {"weekly": Poisson(), "daily": Poisson(reporting=0.1), "I": Poisson()},
        "tied": {"gamma": lambda model: model.seed[1] / 50},
        "starts": 1,
    }
    defaults["free"]["weekly.background"] = None
    return jaxr0.fit(Growth(beta=[0.3, 0.3], gamma=1, seed=SEEDS, t0=14), series, **defaults | options)


def test_groups_frequencies_prevalence_background_ties_and_a_date_of_introduction_fit_together(series):
    result = fit(series)
    assert result.converged and result.model.gamma == near(GAMMA)
    np.testing.assert_allclose(np.hstack(list(result.estimates.values())), [*BETAS, INTRODUCED, 0.4, 0.5], rtol=1e-4)
    for name, predicted in result.predict().items():
        seen = ~np.isnan(series[name].counts)
        np.testing.assert_allclose(predicted[seen], series[name].counts[seen], rtol=1e-4)
    assert result.predict()["weekly"][3, 1] == near(0.4 * recovered(np.array([21, 28]))[0, 1] + 3.5, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"observe": {"weekly": "recovery[0]", "daily": "recovery"}}, r"have groups of shape \(2,\)"),
        ({"observe": {"weekly": "recovery", "daily": "recovery[2]"}}, "not an index or a range within the 2 groups"),
        ({"observe": {"weakly": "recovery"}}, "Did you mean 'weekly'"),
        ({"tied": {"beta": "gamma"}}, "both free and tied"),
        ({"tied": {"gamma": lambda model: 2 * model.gamma}}, "go round in a circle"),
        ({"free": ["beta"]}, "there are cases of 'weekly' before then"),
        ({"likelihood": {"I": jaxr0.LeastSquares()}}, "cannot be added to another kind of loss"),
    ],
)
def test_bad_input_is_refused_by_name(series, options, text):
    with pytest.raises(ValueError, match=text):
        fit(series, **options)
