import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxr0
from jaxr0 import Flow, Status, models
from tests.examples import SEIR, SIR, ForcedSEIR, Patches, near
from tests.reference.values import REFERENCE

YEARS = np.linspace(0, 730, 53)


def test_chikungunya_onsets_match_the_reference():
    onsets = jaxr0.simulate(models.Chikungunya(), 28 + 7 * np.arange(54)).incidence["onset"]
    expected = REFERENCE["Chikungunya"]["onsets_in_weeks_0_22_31_52"]
    np.testing.assert_allclose(np.asarray(onsets)[[0, 22, 31, 52]], expected, rtol=1e-7)


def test_states_and_incidence_keep_their_digits_through_a_trough_of_1e_minus_100():
    model = models.BirthDeath(birth_rate=2, death_rate=2, epsilon=0, death_epsilon=1, initial_infectious=1e6)
    run, omega = jaxr0.simulate(model, YEARS), 2 * np.pi / 365
    size = lambda t: 1e6 * np.exp(2 / omega * (np.cos(omega * t) - 1))
    nodes, weights = np.polynomial.legendre.leggauss(40)
    half = np.diff(YEARS)[:, None] / 2
    np.testing.assert_allclose(run.state["I"], size(YEARS), rtol=1e-6)
    np.testing.assert_allclose(
        run.incidence["birth"], 2 * half * size(YEARS[:-1, None] + half * (1 + nodes)) @ weights, rtol=1e-6
    )


@given(st.floats(0, 3), st.floats(0, 1))
def test_people_are_conserved_and_flows_add_up_to_the_states(beta, epsilon):
    run = jaxr0.simulate(SEIR(beta, epsilon), YEARS)
    np.testing.assert_allclose(sum(run.state.values()), 1e6, rtol=1e-12)
    np.testing.assert_allclose(np.cumsum(run.incidence["recovery"]), run.state["R"][1:], rtol=1e-9)


class Switching(jaxr0.Model):
    growth: jaxr0.Switch
    t0: float
    compartments = infected = ("I",)

    def flows(self, t, y):
        return {"birth": Flow(None, "I", self.growth(t) * y["I"])}

    def initial_state(self):
        return {"I": 1}


def log_size(x):
    t0, switch, before, end = x
    model = Switching(jaxr0.Switch(switch, before, 0.1), t0)
    return jnp.log(jaxr0.simulate(model, jnp.array([5, 10, end])).state["I"][-1])


@pytest.mark.parametrize("switch", [7.3, 10.0])
def test_the_start_the_switch_and_the_output_time_have_exact_derivatives(switch):
    value, slopes = jax.value_and_grad(log_size)(jnp.array([1, switch, 0.5, 20]))
    assert value == near(0.5 * (switch - 1) + 0.1 * (20 - switch), rel=1e-9)
    np.testing.assert_allclose(slopes, [-0.5, 0.4, switch - 1, 0.1], rtol=1e-7)


def test_second_derivatives_work():
    expected = [[0, 0, -1, 0], [0, 0, 1, 0], [-1, 1, 0, 0], [0, 0, 0, 0]]
    np.testing.assert_allclose(jax.hessian(log_size)(jnp.array([1, 7.3, 0.5, 20])), expected, atol=1e-6)


@pytest.mark.slow
def test_many_parameters_take_reverse_mode_across_recurring_jumps():
    def log_growth(steps):
        return jnp.log(jaxr0.simulate(Switching(steps, 0.0), [0, 250.5]).state["I"][-1])

    values = np.linspace(0.01, 0.03, 100)
    slopes = jax.grad(log_growth)(jaxr0.Steps(np.arange(100), values, 100))
    np.testing.assert_allclose(slopes.values, [3] * 50 + [2.5] + [2] * 49, rtol=1e-7)
    assert slopes.times[10] == near(3 * (values[9] - values[10]), rel=1e-6)


def test_the_derivative_by_the_seed_is_right_when_nobody_is_infected():
    slope = jax.grad(lambda seed: jaxr0.simulate(SIR(beta=0.1, gamma=1, seed=seed), [0, 100]).state["I"][-1])(0.0)
    assert slope == near(np.exp(-90), rel=1e-4, abs=0)


def test_no_time_passing_leaves_the_initial_state():
    assert jaxr0.simulate(SIR(), [0, 0]).state["I"].tolist() == [10, 10]


def test_migration_moves_people_from_column_to_row():
    class OneWay(Patches):
        def flows(self, t, y):
            return {"travel": jaxr0.Migration("I", jnp.array([[-9, 0], [0.1, 0]]))}

    run = jaxr0.simulate(OneWay(), [0, 10])
    np.testing.assert_allclose(run.state["I"][-1], [np.exp(-1), 1 - np.exp(-1)], rtol=1e-8)
    np.testing.assert_allclose(run.incidence["travel"], [[0, 1 - np.exp(-1)]], rtol=1e-8)


def test_a_stiff_model_names_the_solver_that_works():
    with pytest.raises(RuntimeError, match=r"look stiff. Pass solver=diffrax.Kvaerno5\(\)"):
        jaxr0.simulate(SEIR(sigma=1e7), YEARS)
    stiff = jaxr0.simulate(SEIR(sigma=1e7), YEARS, solver=diffrax.Kvaerno5())
    np.testing.assert_allclose(stiff.state["R"], jaxr0.simulate(SEIR(sigma=1e3), YEARS).state["R"], rtol=1e-2)


def test_bad_input_is_refused_by_name():
    with pytest.raises(ValueError, match="Flow 'infection' of SEIR has a negative rate"):
        jaxr0.simulate(SEIR(epsilon=1.3), YEARS)
    with pytest.raises(ValueError, match="increasing order"):
        jaxr0.simulate(SEIR(), YEARS[::-1])
    with pytest.raises(ValueError, match="gives 'S' the size -0.5"):
        jaxr0.simulate(SEIR(population=0.5), YEARS)
    with pytest.raises(ValueError, match="starts at t0 = 28, after the first time asked for, 0"):
        jaxr0.simulate(models.Chikungunya(), 7 * np.arange(54))
    with pytest.raises(ValueError, match="jump at t = 100.2, 100.3, which it does not declare"):
        jaxr0.simulate(ForcedSEIR(forcing=lambda t: jnp.where((t > 100.2) & (t < 100.3), 50, 0.1)), YEARS)
    with pytest.raises(KeyError, match="Did you mean 'onset'"):
        jaxr0.simulate(SEIR(), YEARS).incidence["onsets"]


def test_under_vmap_only_the_bad_row_is_nan():
    runs = jax.vmap(lambda gamma: jaxr0.simulate(SIR(gamma=gamma), [0, 400]))(jnp.array([0.2, -0.2]))
    assert runs.status.tolist() == [Status.OK, Status.NEGATIVE_RATE]
    removed = runs.state["R"][0, -1]
    assert 1e4 - removed == near(9990 * np.exp(-2.5 * removed / 1e4), rel=1e-7)
    assert np.isnan(runs.state["R"][1]).all()


def test_the_adjoint_that_solves_backwards_is_refused_with_one_that_saves_memory_too():
    with pytest.raises(ValueError, match=r"does not take BacksolveAdjoint.*RecursiveCheckpointAdjoint"):
        jaxr0.simulate(SIR(), [0, 1], adjoint=diffrax.BacksolveAdjoint())
