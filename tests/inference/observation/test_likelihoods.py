import numpy as np
import pytest
from scipy import stats

import jaxr0

MEAN, COUNTS = np.array([0.3, 12.0, 4000.0]), np.array([1.0, 9.0, 4400.0])


@pytest.mark.parametrize(
    ("likelihood", "log_density"),
    [
        (jaxr0.Poisson(), stats.poisson.logpmf(COUNTS, MEAN)),
        (jaxr0.NegativeBinomial(2.5), stats.nbinom.logpmf(COUNTS, 2.5, 2.5 / (2.5 + MEAN))),
        (jaxr0.NegativeBinomial(51), stats.nbinom.logpmf(COUNTS, 51, 51 / (51 + MEAN))),
        (jaxr0.NegativeBinomial(1e15), stats.poisson.logpmf(COUNTS, MEAN)),
        (jaxr0.Normal(3), stats.norm.logpdf(COUNTS, MEAN, 3)),
        (jaxr0.LogNormal(0.4), stats.lognorm.logpdf(COUNTS, 0.4, scale=MEAN)),
    ],
)
def test_the_loss_is_the_full_negative_log_likelihood(likelihood, log_density):
    np.testing.assert_allclose(likelihood._losses(MEAN, COUNTS, 0), -log_density, rtol=1e-9)
