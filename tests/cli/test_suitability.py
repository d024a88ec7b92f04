"""Models that do not suit the counts. All counts here are simulated."""

import warnings

import numpy as np
import pytest

import jaxr0
from jaxr0._cli.suitability import MOST_MISSED, check_model, share_missed
from tests.examples import near

DATED = jaxr0.Cases(["2020-01-01"], ["2020-01-08"], [1])
SEIR = jaxr0.models.SeasonalSEIR


def doubts(model, chosen):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_model(model, DATED, chosen)
    return " ".join(str(one.message) for one in caught)


def test_a_period_that_is_not_the_years_is_doubted_whether_short_or_long():
    assert "The period of SeasonalSEIR is 6.28 days" in doubts(SEIR(), ["population"])
    assert "set its period to 52.1786" in doubts(SEIR(period=365, time_unit="week"), ["population"])
    assert doubts(SEIR(period=364), ["population"]) == ""


def test_a_built_ins_own_population_is_doubted():
    assert "The population is 785000, the default of Chikungunya" in doubts(jaxr0.models.Chikungunya(), [])
    assert doubts(jaxr0.models.Measles(), []) == ""


def test_the_share_missed_is_that_of_the_wave_which_the_curve_lacks():
    angle = np.linspace(0, 8 * np.pi, 400, endpoint=False)
    counts = np.random.default_rng(0).poisson((20 + 3 * np.cos(angle) + 4 * np.sin(2 * angle)) ** 2).astype(float)
    counts[7] = np.nan
    assert share_missed(counts, (20 + 3 * np.cos(angle)) ** 2) == near(16 / 25, abs=0.02)


@pytest.mark.parametrize("size", [15, 30, 150])
def test_scatter_alone_is_seldom_taken_for_a_miss(size):
    random, peak = np.random.default_rng(size), np.exp(-(np.linspace(-3, 3, size) ** 2))
    for means in (np.full(size, 0.3), np.full(size, 50), 1 + 1000 * peak):
        draws = random.negative_binomial(3, 3 / (3 + means), (200, size)).astype(float)
        assert np.mean([share_missed(counts, means) > MOST_MISSED for counts in draws]) <= 0.02
