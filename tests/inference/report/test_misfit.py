import pickle

import numpy as np
import pytest

import jaxr0
from jaxr0._inference.report.misfit import MOST_MISSED, share_missed
from tests.examples import near
from tests.inference import growth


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


def test_a_curve_that_misses_the_counts_is_doubted_first_and_with_robust_intervals_too():
    start = np.arange(40.0)
    result = growth.fit(jaxr0.Cases(start, start + 1, 100 + 80 * np.cos(start / 2)), growth.Growth(beta=0.2))
    assert result.diagnostics()[0].startswith("The fitted curve does not follow the counts: it misses")
    first = pickle.loads(pickle.dumps(result.diagnostics()[0]))
    assert first.code == "misfit" and first.fields["share"] == share_missed(result.cases.counts, result.predict())
    with pytest.warns(UserWarning, match="Do not rely on these estimates"):
        result.interval("beta", method="robust")


def test_numbered_weeks_are_not_taken_for_a_models_days():
    with pytest.raises(ValueError, match="numbered in weeks, but Growth runs in days"):
        growth.fit(jaxr0.Cases([1, 2], [2, 3], [5, 6], time_unit="week"))
