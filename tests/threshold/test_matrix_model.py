import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxr0
from jaxr0 import MatrixModel, extinction_probability, outbreak_probability
from tests.examples import near
from tests.reference.values import REFERENCE

TWO_SEASONS = MatrixModel([1.8, 0.1], [0.6, 0.45])
SEASONS = [0, 1]


def random_model(seed):
    """Three seasons and two types, with some entries empty."""
    random = np.random.default_rng(seed)
    births = random.uniform(0, 2, (3, 2, 2)) * (random.random((3, 2, 2)) < 0.6)
    return births, random.uniform(0, 0.5, (3, 2, 2)) * (random.random((3, 2, 2)) < 0.8)


def next_generation_radius(births, survival):
    """Of the matrix over (season, type), which needs no root."""
    shift = np.roll(np.eye(len(births)), 1, axis=0)
    blocks = lambda matrices: np.einsum("ab,bij->aibj", shift, matrices).reshape(6, 6)
    return np.abs(np.linalg.eigvals(blocks(births) @ np.linalg.inv(np.eye(6) - blocks(survival)))).max()


def iterated_extinction(births, survival, seasons):
    """Compose the generating functions, from `seasons` back to 0."""
    x = np.zeros(births.shape[1])
    for t in reversed(range(seasons)):
        x = np.exp((x - 1) @ births[t % len(births)]) * (1 + (x - 1) @ survival[t % len(births)])
    return x


def test_two_seasons_match_the_reference():
    assert jaxr0.r0(TWO_SEASONS) == near(REFERENCE["two_seasons"]["r0"], rel=1e-9)
    assert jaxr0.monodromy(TWO_SEASONS)[0, 0] == near(1.32)
    assert jaxr0.growth_rate(TWO_SEASONS) == near(np.log(1.32) / 2)
    assert extinction_probability(TWO_SEASONS, SEASONS, 1) == near(REFERENCE["two_seasons"]["extinction"], rel=1e-9)
    assert TWO_SEASONS.project([10], 3, start=1)[:, 0] == near([10, 5.5, 13.2, 7.26])


@given(st.integers(0, 10_000))
def test_several_types_agree_with_plain_linear_algebra_and_iteration(seed):
    births, survival = random_model(seed)
    model, r0 = MatrixModel(births, survival), next_generation_radius(births, survival)
    solution = jaxr0.solve_r0(model)
    assert solution.value == near(r0, rel=1e-9, abs=1e-7)
    if r0 > 1e-3:
        sizes = np.asarray(solution.eigenfunction["x"])
        assert np.allclose(np.einsum("tij,tj->ti", births / r0 + survival, sizes[:-1]), sizes[1:], atol=1e-9)
        assert np.allclose(sizes[0], sizes[-1], atol=1e-9)
    extinction = extinction_probability(model, 0, [2, 1])
    if r0 < 1:
        assert extinction == 1
    elif r0 > 1.05:
        assert extinction == near(np.prod(iterated_extinction(births, survival, 3000) ** [2, 1]), rel=1e-9)
    soon = extinction_probability(model, 0, [2, 1], until=7)
    assert soon == near(np.prod(iterated_extinction(births, survival, 7) ** [2, 1]), rel=1e-9)


def test_derivatives_follow_the_closed_forms():
    # With no survival R0 is the geometric mean of the births.
    r0 = lambda births: jaxr0.r0(MatrixModel(jnp.stack([births, 1.0]), [0, 0]))
    assert jax.grad(r0)(4.0) == near(1 / 4)
    risk = lambda births: outbreak_probability(MatrixModel(jnp.stack([births]), [0]), 0, 1)
    y, slope = jax.value_and_grad(risk)(2.0)
    assert slope == near(y * (1 - y) / (1 - 2 * (1 - y)))


@pytest.mark.parametrize("mean", [0.5, 1, 1 + 1e-6, 3, 1e6])
def test_geometric_offspring_die_out_with_probability_one_over_their_mean(mean):
    model = MatrixModel([mean, mean], [0, 0], geometric)
    assert outbreak_probability(model, SEASONS, 1) == near([max(1 - 1 / mean, 0)] * 2, rel=1e-6, abs=0)
    assert extinction_probability(model, SEASONS, 1) == near([min(1 / mean, 1)] * 2, rel=1e-6, abs=0)


def geometric(season, births, x):
    return 1 / (1 + (1 - x) @ births)


def one_child(season, births, x):
    return x


def test_a_faulty_offspring_law_is_refused():
    with pytest.raises(ValueError, match="The offspring law has a mean of 1 where births has 2"):
        extinction_probability(MatrixModel([2], [0], one_child), 0, 1)
    with pytest.raises(ValueError, match="a lineage of type 0 never dies and never grows"):
        extinction_probability(MatrixModel([1], [0], one_child), 0, 1)


def test_a_release_plan_names_the_season_the_type_and_the_least_number():
    births = np.array([[[0, 4], [0, 0]], [[0, 0], [0, 0]]])
    survival = np.array([[[0, 0], [0.5, 0.8]], [[0.4, 0], [0, 0.7]]])
    plan = jaxr0.plan_release(MatrixModel(births, survival), 0.01)
    extinction = np.array([iterated_extinction(np.roll(births, k, 0), np.roll(survival, k, 0), 2000) for k in (0, 1)])
    assert (plan.season, plan.type) == (0, 1)  # adults, just before they breed
    assert np.allclose(plan.extinction, extinction, rtol=1e-9)
    assert np.all((extinction**plan.numbers <= 0.01) & (extinction ** (plan.numbers - 1) > 0.01))
    assert plan.number == plan.numbers[0, 1]
    with pytest.raises(ValueError, match="No release can last: R0 is at most 1"):
        jaxr0.plan_release(MatrixModel(births / 10, survival), 0.01)
    with pytest.raises(ValueError, match="above 0 and below 1; got 5"):
        jaxr0.plan_release(MatrixModel(births, survival), 5)


def test_a_sweep_marks_only_the_impossible_row():
    with pytest.warns(UserWarning, match="1 infected never leave"):
        result = jaxr0.sweep(jaxr0.r0, TWO_SEASONS, samples={"survival": [[0.6, 0.45], [1, 1]]})
    assert result["r0"].values[0] == near(REFERENCE["two_seasons"]["r0"])
    assert result["ok"].values.tolist() == [True, False]


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="In season 0 the survival probabilities of type 0 sum to 1.2"):
        jaxr0.solve_r0(MatrixModel(np.ones((3, 2, 2)), np.full((3, 2, 2), 0.6)))
    with pytest.raises(ValueError, match=r"must both have the shape \(seasons, types, types\)"):
        jaxr0.r0(MatrixModel(np.eye(2), np.eye(2) / 2))
    with pytest.raises(ValueError, match="whole seasons, so t cannot be 0.5"):
        extinction_probability(TWO_SEASONS, [0, 0.5], 1)
    with pytest.raises(TypeError, match="A MatrixModel has no names"):
        extinction_probability(TWO_SEASONS, 0, {"adult": 1})
