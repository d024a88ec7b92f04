"""A second process, defined here alone, goes through the search, the intervals, forecasts and the saved file."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxr0
from jaxr0._inference.estimation.calibration import Settings, calibration_of
from jaxr0._inference.estimation.optimum import optimum_of
from jaxr0._inference.process.interface import Prediction, Process
from tests.examples import near
from tests.inference import growth

SIZE, SD, NOISE = 40, 3.0, 4.0
DAYS = np.arange(1.0, SIZE + 1)
MISSING = DAYS == 8


class KalmanFilter(Process):
    """Each day the prevalence grows by exp(beta - gamma), and then takes a normal step of deviation `noise`."""

    noise: float

    def predict(self, model, likelihoods, observation, accuracy, *, thorough=False, change=None, key=None):
        counts, error = observation.counts, likelihoods[0].sd ** 2
        rates = jnp.full(counts.shape, model.beta - model.gamma)
        if change is not None:
            rates = jnp.where(observation.ts[:-1] > change.at, change.model.beta - change.model.gamma, rates)
        shocks = jnp.zeros_like(counts) if key is None else jax.random.normal(key, counts.shape)

        def step(state, inputs):
            (count, factor, shock), seen = inputs, ~jnp.isnan(inputs[0])
            mean, variance = factor * state[0], factor**2 * state[1] + self.noise**2
            surprise, total = jnp.where(seen, count, mean) - mean, variance + error
            loss = jnp.where(seen, (surprise**2 / total + jnp.log(2 * jnp.pi * total)) / 2, 0)
            drawn = mean if key is None else mean + jnp.sqrt(variance) * shock
            filtered = jnp.array([mean + variance / total * surprise, variance * error / total])
            unseen = jnp.array([drawn, variance if key is None else 0])
            return jnp.where(seen, filtered, unseen), (loss, drawn, variance)

        return Prediction(*jax.lax.scan(step, jnp.array([model.seed, 0]), (counts, jnp.exp(rates), shocks))[1], [])


def joint_law(beta, days=DAYS):
    """The mean and the covariance of all the counts at once, with no filter."""
    factor = np.exp(beta - growth.GAMMA)
    spread = np.tril(factor ** (days[:, None] - days)) * NOISE
    return 200 * factor**days, spread @ spread.T + SD**2 * np.eye(len(days))


COUNTS = np.where(MISSING, np.nan, np.random.default_rng(1).multivariate_normal(*joint_law(0.21), method="cholesky"))


def loss(beta):
    mean, covariance = joint_law(beta)
    return -stats.multivariate_normal(mean[~MISSING], covariance[~MISSING][:, ~MISSING]).logpdf(COUNTS[~MISSING])


@pytest.fixture(scope="module")
def result():
    options = {"free": {"beta": (0.1, 0.3)}, "observe": "I", "likelihood": jaxr0.Normal(sd=SD), "starts": 1}
    settings = Settings(**dict.fromkeys(Settings._fields) | options | {"rtol": 1e-8, "process": KalmanFilter(NOISE)})
    calibration = calibration_of(growth.Growth(beta=0.25, seed=200), jaxr0.Cases(DAYS, DAYS + 1, COUNTS), settings)
    return jaxr0.Fit(optimum_of(calibration, False))


def test_the_estimate_its_variance_and_the_residuals_are_those_of_the_joint_normal_law(result):
    best = optimize.minimize_scalar(loss, bounds=(0.1, 0.3), options={"xatol": 1e-10})
    assert result.converged and result.loss == near(best.fun, abs=1e-6) and result.model.beta == near(best.x, rel=1e-5)
    assert result.covariance.iloc[0, 0] == near(1 / growth.hessian(loss, np.array([best.x]))[0, 0], rel=1e-3)
    mean, covariance = joint_law(result.estimates["beta"])
    innovations = np.linalg.solve(np.linalg.cholesky(covariance[~MISSING][:, ~MISSING]), (COUNTS - mean)[~MISSING])
    np.testing.assert_allclose(result.residuals()[~MISSING], innovations, atol=1e-8)


def test_the_profile_and_the_bootstrap_allow_for_the_noise_of_the_process(result):
    low, high = result.interval("beta", method="profile")
    assert [loss(low) - result.loss, loss(high) - result.loss] == near([stats.chi2.ppf(0.95, 1) / 2] * 2, abs=0.01)
    assert np.diff(tuple(result.interval("beta", method="bootstrap", draws=100))) == near(high - low, rel=0.25)


def test_a_forecast_starts_from_the_filtered_state_and_spreads_as_the_process_does(result):
    mean, covariance = joint_law(result.estimates["beta"], np.arange(1.0, SIZE + 6))
    seen = np.flatnonzero(~MISSING)
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen, -1])
    forecast = result.forecast(steps=5, draws=300, method="wald")
    assert forecast.expected[-1] == near(mean[-1] + gain @ (COUNTS[seen] - mean[seen]))
    from_beta = (5 * forecast.expected[-1]) ** 2 * result.covariance.iloc[0, 0]
    variance = covariance[-1, -1] - gain @ covariance[seen, -1] + from_beta
    assert forecast.draws[:, -1].var() == near(variance, rel=0.25)
    faster = result.forecast(steps=5, draws=2, method="wald", scenario={"gamma": 0.1})
    assert faster.expected == near(forecast.expected * np.exp(0.1 * np.arange(5)))


def test_a_saved_fit_keeps_its_process(result, tmp_path):
    result.save(tmp_path / "fit.json")
    assert tuple(jaxr0.load_fit(tmp_path / "fit.json").interval("beta")) == near(tuple(result.interval("beta")))
