import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest
import xarray
from scipy import stats

import jaxr0
from tests.examples import SIR, Patches, near

NAMES = ("beta", "gamma", "seed")
CUBE = dict.fromkeys(NAMES, (-np.pi, np.pi))
# Ishigami's function with a = 7 and b = 0.1: the parts of its variance.
V1, V2, V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
VARIANCE = V1 + V2 + V13


def ishigami(model):
    return jnp.sin(model.beta) * (1 + 0.1 * model.seed**4) + 7 * jnp.sin(model.gamma) ** 2


def linear(model):
    return model.beta @ jnp.array([1.0, 2.0]) + model.epsilon


@pytest.fixture(scope="module")
def sobol():
    return jaxr0.sobol_indices(ishigami, SIR(), CUBE, samples=2048)


def test_sobol_indices_of_the_ishigami_function(sobol):
    table = sobol.to_pandas()
    for column, parts in {"first_order": [V1, V2, 0], "total_order": [V1 + V13, V2, V13]}.items():
        exact = np.array(parts) / VARIANCE
        np.testing.assert_allclose(table[column], exact, atol=0.015)
        assert (table[f"{column}_low"] < exact).all() and (exact < table[f"{column}_high"]).all()
        assert (table[f"{column}_high"] - table[f"{column}_low"] < 0.15).all()
    assert sobol.total_order_interval["seed"] == tuple(table.loc["seed", ["total_order_low", "total_order_high"]])
    assert sobol.variance == near(VARIANCE, rel=0.01) and "10,240 evaluations, with 95% intervals" in str(sobol)


def test_derivative_indices_of_the_ishigami_function():
    table = jaxr0.derivative_indices(ishigami, SIR(), CUBE, samples=2048).to_pandas()
    squares = np.array([(1 + 0.2 * np.pi**4 / 5 + 0.01 * np.pi**8 / 9) / 2, 49 / 2, 0.08 * np.pi**6 / 7])
    np.testing.assert_allclose(table["mean_square"], squares, rtol=0.01)
    np.testing.assert_allclose(table["total_bound"], 4 * squares / VARIANCE, rtol=0.02)
    assert (table["mean_square_low"] < squares).all() and (squares < table["mean_square_high"]).all()


def test_arrays_and_distributions():
    ranges = {"epsilon": stats.Normal(mu=0, sigma=2), "beta": stats.norm(0, [1, 0.5])}
    bounds = jaxr0.derivative_indices(linear, Patches(), ranges, samples=512).total_bound
    # For a linear function of normal parameters the bound is the index.
    assert [bounds["epsilon"], *bounds["beta"]] == near([4 / 6, 1 / 6, 1 / 6], rel=0.03)
    shares = jaxr0.sobol_indices(linear, Patches(), {"beta": (0, [1, 1.5])}, samples=256).first_order
    assert shares["beta"].tolist() == near([0.1, 0.9], abs=0.01)


def test_a_lone_parameter_explains_everything():
    assert jaxr0.sobol_indices(linear, Patches(), {"epsilon": (0, 1)}, samples=256).total_order["epsilon"] == near(
        1, abs=0.02
    )


@pytest.mark.parametrize(
    ("verb", "fn", "ranges", "text"),
    [
        (jaxr0.sobol_indices, lambda m: jnp.log(m.beta), CUBE, r"160 of 320 rows failed \(160 not finite\).*bias"),
        (jaxr0.sobol_indices, lambda m: jnp.exp(999 * m.beta), CUBE, "rows failed"),
        (jaxr0.sobol_indices, lambda m: m.gamma, {"beta": (0, 1)}, "no variance"),
        (jaxr0.sobol_indices, lambda m: m.beta * jnp.ones(2), CUBE, r"one number; got shape \(2,\)"),
        (jaxr0.sobol_indices, ishigami, {"beta": (1, 0)}, "low < high"),
        (jaxr0.sobol_indices, ishigami, {"bta": (0, 1)}, "Did you mean 'beta'"),
        (jaxr0.derivative_indices, lambda m: jnp.sign(m.beta), CUBE, "it has jumps"),
        (jaxr0.derivative_indices, ishigami, {"beta": stats.poisson(3)}, "continuous distribution"),
    ],
)
def test_what_would_bias_an_index_is_refused(verb, fn, ranges, text):
    with pytest.raises(ValueError, match=text):
        verb(fn, SIR(), ranges, samples=64)


def blank():
    return matplotlib.figure.Figure().subplots()


def test_a_tornado_ranks_by_size(sobol):
    ax = jaxr0.plot.tornado({"a": 0.1, "b": np.array([-2, 0.5]), "c": 1}, top=3, ax=blank())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b[0]", "c", "b[1]"]
    assert [bar.get_width() for bar in ax.patches] == [-2, 1, 0.5] and ax.get_ylabel() == "the largest 3 of 4"
    ax = jaxr0.plot.tornado(sobol, ax=blank())
    assert [bar.get_width() for bar in ax.patches[:3]] == list(sobol.total_order.values())


def test_an_r0_map_draws_the_threshold_where_it_is():
    betas, gammas = np.linspace(1, 0.1, 9), np.linspace(0.1, 0.5, 7)
    values = np.where(betas[:, None] < 1, betas[:, None] / (2 * gammas), np.nan)
    result = xarray.Dataset({"r0": (("beta", "gamma"), values)}, {"beta": betas, "gamma": gammas})
    ax = jaxr0.plot.r0_map(result, ax=blank())
    line = ax.collections[-1].get_paths()[0].vertices
    assert len(line) > 5 and line[:, 0] == near(2 * line[:, 1], rel=0.06)
    assert (ax.get_xlabel(), len(ax.get_legend().get_texts())) == ("beta", 2)
    with pytest.raises(ValueError, match="grid of two"):
        jaxr0.plot.r0_map(result.isel(beta=0))
