import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxr0
from tests.examples import near
from tests.inference import growth
from tests.inference.growth import EDGES, GAMMA, Growth, fitted

Z = stats.norm.ppf(0.975)


def covariance():
    return np.linalg.inv(growth.hessian(growth.loss, growth.estimates()))


def test_the_covariance_is_the_inverse_of_the_closed_forms_hessian():
    assert fitted().loss == near(growth.least(lambda x: growth.loss(*x), [0.28, 50, 20]).fun, abs=1e-6)
    np.testing.assert_allclose(fitted().covariance, covariance(), rtol=2e-3)


def test_wald_intervals_follow_the_delta_method():
    (beta, seed, _), (sd, seed_sd, _) = growth.estimates(), np.sqrt(np.diag(covariance()))
    low, high = fitted().interval(jaxr0.r0)
    assert (low, high) == near(((beta - Z * sd) / GAMMA, (beta + Z * sd) / GAMMA), rel=1e-5)
    assert tuple(fitted().interval("seed")) == near(seed * np.exp(np.array([-Z, Z]) * seed_sd / seed), rel=1e-4)
    both = fitted().interval(lambda model: jnp.array([1, -2]) * model.beta, 0.5)
    np.testing.assert_allclose(both.high - both.low, 2 * stats.norm.ppf(0.75) * sd * np.array([1, 2]), rtol=1e-3)


def profile_ends(loss_at, start, centre, width):
    excess = lambda x: growth.least(lambda rest: loss_at(x, *rest), start).fun - fitted().loss - Z**2 / 2
    return [optimize.brentq(excess, centre, centre + sign * width, xtol=1e-5 * width) for sign in (-1, 1)]


def test_profiles_of_a_parameter_and_of_r0_match_the_closed_forms():
    beta, *rest = growth.estimates()
    ends = np.array(profile_ends(growth.loss, rest, beta, 0.012))
    profile = fitted().profile("beta")
    assert profile.status == "bounded" and profile.better is None
    np.testing.assert_allclose(np.array(profile.interval) - beta, ends - beta, rtol=3e-3)
    found = np.array(fitted().interval(jaxr0.r0, method="profile"))
    np.testing.assert_allclose(found * GAMMA - beta, ends - beta, rtol=3e-3)


def test_the_profile_of_a_function_of_several_parameters_matches_the_closed_form():
    beta, seed, dispersion = growth.estimates()
    late = lambda model: model.seed * jnp.exp(70 * (model.beta - GAMMA))
    loss_at = lambda size, beta, k: growth.loss(beta, size * np.exp(-70 * (beta - GAMMA)), k)
    centre = seed * np.exp(70 * (beta - GAMMA))
    ends = profile_ends(loss_at, [beta, dispersion], centre, 0.5 * centre)
    assert tuple(fitted().interval(late, method="profile")) == near(ends, rel=2e-3)


def test_a_profile_that_meets_a_bound_is_one_sided():
    limit = growth.estimates()[0] + 0.001
    result = growth.fit(growth.simulated(), Growth(beta=0.25), free={"beta": (0.1, limit), "seed": None})
    found = result.interval("beta", method="profile")
    assert found.status == "one-sided" and found.high == near(limit)
    assert found.low == near(fitted().profile("beta").interval.low, abs=5e-5)


@pytest.mark.filterwarnings("ignore")
def test_a_profile_reports_a_better_optimum():
    stopped = growth.fit(growth.simulated(), Growth(beta=0.27), max_iterations=1)
    with pytest.warns(UserWarning, match="found a better optimum"):
        better = stopped.profile("beta").better
    assert better.loss == near(fitted().loss, abs=1e-5) and better.loss < stopped.loss - 1


def test_the_bootstrap_agrees_with_wald_where_counts_are_many():
    wald, found = (np.array(fitted().interval(jaxr0.r0, 0.8, method, draws=200)) for method in ("wald", "bootstrap"))
    np.testing.assert_allclose(found, wald, atol=0.15 * (wald[1] - wald[0]))


def autocorrelated(seed):
    random, noise = np.random.default_rng(seed), np.zeros(60)
    for index in range(-59, 60):
        noise[index] = 0.75 * noise[index - 1] + 0.15 * random.normal()
    start = np.arange(60.0)
    return jaxr0.Cases(start, start + 1, random.poisson(growth.expected(0.28, 300, start, start + 1) * np.exp(noise)))


@pytest.mark.filterwarnings("ignore")
def test_under_autocorrelation_robust_intervals_cover_and_wald_intervals_do_not():
    fits = jaxr0.fit_many(Growth(), [autocorrelated(seed) for seed in range(50)], **growth.OPTIONS)
    covers = lambda interval: interval.low < 0.28 < interval.high
    wald, robust = (np.mean([covers(one.interval("beta", method=m)) for one in fits]) for m in ("wald", "robust"))
    assert wald < 0.75 and robust >= 0.88
    assert "residuals are autocorrelated" in fits[0].summary() and "too narrow" in fits[0].summary()
    with pytest.warns(UserWarning, match="autocorrelated.*method='robust'"):
        fits[0].interval("beta")


def test_with_independent_counts_the_robust_interval_is_little_wider():
    wald, robust = (np.ptp(fitted().interval("beta", method=method)) for method in ("wald", "robust"))
    assert 0.9 < robust / wald < 1.5


def test_a_sound_fit_has_no_doubts_and_reports_its_aic():
    assert fitted().diagnostics() == [] and fitted().aic == near(2 * fitted().loss + 6)
    assert fitted().to_pandas().loc["R0", "estimate"] == near(fitted().estimates["beta"] / GAMMA, rel=1e-6)


def test_a_lone_early_case_is_not_called_overdispersion():
    counts = np.random.default_rng(0).poisson(growth.expected(0.38, 0.05))
    result = growth.fit(jaxr0.Cases(EDGES[:-1], EDGES[1:], np.append(1, counts[1:])), Growth(beta=0.38, seed=0.05))
    assert np.sum(result.residuals() ** 2) > 70 and "Overdispersion" not in result.summary()


@pytest.fixture(scope="module")
def confounded():
    """Only the product of the seed and the reporting fraction shows in the counts."""
    with pytest.warns(UserWarning, match="cannot tell apart seed, reporting"):
        return growth.fit(growth.simulated(3, 4), free=["beta", "seed", "reporting"], likelihood=jaxr0.Poisson())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["wald", "robust", "bootstrap"])
def test_a_singular_hessian_never_gives_a_tight_interval(confounded, method):
    found = confounded.interval("reporting", method=method, draws=40)
    assert found.status == "flat" and tuple(found) == (0, 1)
    assert confounded.interval(lambda model: 2 * model.seed, method=method, draws=40).status == "flat"
    assert confounded.interval(jaxr0.r0, method=method, draws=40).status == "bounded"


@pytest.mark.filterwarnings("ignore")
def test_profiles_along_a_ridge_say_where_it_ends(confounded):
    assert confounded.profile("reporting").status == "flat"
    seed = confounded.profile("seed")
    product = confounded.estimates["seed"] * confounded.estimates["reporting"]
    assert seed.status == "one-sided" and 0.85 * product < seed.interval.low < product and seed.interval.high == np.inf


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["wald", "profile", "bootstrap"])
def test_an_undetermined_parameter_opens_an_interval_even_where_its_slope_is_zero(confounded, method):
    # As R0 is the larger of two strains', one of which the counts do not show.
    larger = lambda model: jnp.maximum(model.beta, 0.25 * model.seed / confounded.estimates["seed"])
    found = confounded.interval(larger, method=method, draws=40)
    assert found.status == "one-sided" and found.high == np.inf and 0.26 < found.low < found.estimate


def test_the_summary_names_what_is_not_determined_and_overdispersion(confounded):
    lines = {line.split()[0]: line for line in confounded.summary().splitlines()}
    assert "not determined" in lines["seed"] and "not determined" in lines["reporting"] and " to " in lines["R0"]
    assert "Overdispersion" in confounded.summary() and confounded.covariance.loc["seed", "seed"] == np.inf


@pytest.mark.slow
def test_least_squares_intervals_are_those_of_nonlinear_regression():
    counts = growth.expected(0.28, 50) + np.random.default_rng(2).normal(0, 2, 40)
    result = growth.fit(jaxr0.Cases(EDGES[:-1], EDGES[1:], counts), likelihood=jaxr0.LeastSquares())
    best, spread = optimize.curve_fit(lambda _, *x: growth.expected(*x), None, counts, [0.28, 50])
    half = stats.t(38).ppf(0.975) * np.sqrt(spread[0, 0])
    np.testing.assert_allclose(np.array(result.interval("beta")) - best[0], [-half, half], rtol=5e-3)


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        (("gamma",), ValueError, "'gamma' was not fitted"),
        (("R0",), ValueError, "give the function itself"),
        (("beta", 95), ValueError, "level must lie between 0 and 1"),
        (("beta", 0.95, "walt"), ValueError, "Did you mean 'wald'"),
        (("beta", 0.999, "bootstrap"), ValueError, "needs draws of at least 2000"),
        ((lambda model: float(model.beta),), TypeError, "cannot be differentiated"),
        ((lambda model: jnp.round(model.seed),), ValueError, "slope .* is zero or undefined"),
    ],
)
def test_a_bad_request_is_refused_by_name(arguments, error, text):
    with pytest.raises(error, match=text):
        fitted().interval(*arguments)
