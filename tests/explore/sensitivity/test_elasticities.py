import functools
import pickle
import warnings

import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxr0
from tests.examples import SIR, ForcedSEIR, Patches, near

FORCED = ForcedSEIR(forcing=jaxr0.Sinusoid(0.3, 0.5, 365, phase=2))


def test_r0_of_sir_is_proportional_to_beta_over_gamma():
    result = jaxr0.elasticities(jaxr0.r0, SIR())
    assert isinstance(result, dict) and list(result) == ["beta", "gamma", "seed"]
    assert [float(value) for value in result.values()] == near([1, -1, 0], abs=1e-9)
    assert result.to_pandas().loc["gamma"].tolist()[:3] == near([0.2, -12.5, -1])
    assert "Elasticities of r0" in str(result) and str(pickle.loads(pickle.dumps(result))) == str(result)


@hypothesis.given(st.floats(-3, 3), st.floats(0.5, 3))
def test_the_elasticities_of_a_power_law_are_its_powers(a, b):
    result = jaxr0.elasticities(lambda model: -(model.beta**a) * model.gamma**b, SIR())
    assert (float(result["beta"]), float(result["gamma"])) == near((a, b), abs=1e-12)


def test_nested_names_zeros_and_angles():
    fn = lambda model: model.forcing.mean**2 * jnp.exp(model.forcing.phase) * (1 + jnp.sqrt(model.epsilon))
    result = jaxr0.elasticities(fn, FORCED.replace(epsilon=0))
    assert result["forcing.mean"] == near(2) and result["epsilon"] == 0 and "forcing.period" not in result
    notes = result.to_pandas()["note"]
    assert notes["epsilon"].startswith("zero") and notes["forcing.phase"].startswith("angle")


def test_the_rounded_root_that_the_error_suggests_has_a_slope_on_both_sides_of_zero():
    root = lambda x: jnp.maximum(x, 0) / (x**2 + 1e-4) ** 0.25
    result = jaxr0.elasticities(lambda model: root(100 * model.beta) + root(-model.gamma), SIR())
    assert result["beta"] == near(0.5, rel=1e-4) and result["gamma"] == 0


def test_an_array_result_has_its_axes_before_the_parameters():
    fn = lambda model: jnp.stack([model.beta[0] ** 2, model.beta.prod(), 0 * model.epsilon])
    with pytest.warns(UserWarning, match="1 entries of the result are 0"):
        result = jaxr0.elasticities(fn, Patches(), parameters="beta")
    np.testing.assert_allclose(result["beta"], [[2, 0], [1, 1], [np.nan, np.nan]])
    assert result.to_pandas().loc["beta[1, 0]", "elasticity"] == near(1)


def test_they_can_be_swept_and_a_zero_result_fails_its_row():
    fn = functools.partial(jaxr0.elasticities, lambda model: model.beta - model.gamma)
    with pytest.warns(UserWarning, match="1 of 2 rows failed"):
        result = jaxr0.sweep(fn, SIR(), grid={"beta": [0.4, 0.2]})
    np.testing.assert_allclose(result["elasticities_beta"], [2, np.nan])


def test_matrices_and_the_modules_of_a_linear_system_are_parameters():
    class Rate(eqx.Module):
        size: float

        def __call__(self, t):
            return self.size

    system = jaxr0.LinearSystem(Rate(3), Rate(2), 365, breakpoints=[1])
    result = jaxr0.elasticities(lambda system: system.F(0) / system.V(0), system)
    assert jax.tree.map(float, dict(result)) == near({"F.size": 1, "V.size": -1})
    result = jaxr0.elasticities(lambda model: model.births.sum(), jaxr0.MatrixModel([1, 3], [0.5, 0.5]))
    assert result["births"].tolist() == near([0.25, 0.75])


def test_a_function_may_branch_on_a_value():
    assert jaxr0.elasticities(lambda model: max(model.beta, model.gamma), SIR())["beta"] == 1


def test_a_result_that_moves_in_steps_is_not_passed_off_as_insensitive():
    with pytest.warns(UserWarning, match="Every derivative of the result is 0"):
        jaxr0.elasticities(lambda model: jnp.ceil(model.beta), SIR())


@pytest.mark.parametrize(
    ("fn", "model", "text"),
    [
        (lambda model: 0 * model.beta, SIR(), "is 0 for this model"),
        (lambda model: 1 + jnp.sqrt(model.beta - 0.5), SIR(), "no finite derivative by beta.*Round the root"),
        (lambda model: {"a": model.beta}, SIR(), "a number or an array; got a dict"),
        (lambda model: model.beta.item() * model.gamma, SIR(), r"Leave out float\(\), .item\(\)"),
        (lambda model: np.exp(model.beta), SIR(), "jax.numpy in place of NumPy"),
        (lambda model: model.beta > 0, SIR(), "returned a bool"),
        (jaxr0.r0, jaxr0.LinearSystem(jnp.cos, jnp.cos, 1), "LinearSystem has no parameters"),
        (jaxr0.r0, jaxr0.Renewal(jnp.add, 1, 5), "Renewal has no parameters"),
        (jaxr0.r0, SIR, "build one first"),
        (SIR(), jaxr0.r0, "takes a function first"),
    ],
)
def test_what_has_no_elasticity_is_refused_by_name(fn, model, text):
    with pytest.raises((TypeError, ValueError), match=text):
        jaxr0.elasticities(fn, model)


def test_derivatives_that_a_real_change_contradicts_are_named():
    days = jnp.linspace(0, 1, 20_001)
    # The season's length is set by a comparison, which has no slope.
    in_season = lambda model: model.beta * jnp.mean(days < model.gamma)
    with pytest.warns(UserWarning, match="The elasticities to gamma disagree with a real change"):
        jaxr0.elasticities(in_season, SIR())
    with warnings.catch_warnings(action="error"):
        jaxr0.elasticities(lambda model: jnp.exp(model.seed * 20) * jnp.maximum(model.beta, 0.5), SIR())
