import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import jaxr0
from jaxr0 import Flow, LinearSystem, Status, models
from tests.examples import SEIR, SIR, ForcedSEIR, near, wave
from tests.reference.values import REFERENCE

decades = lambda low, high: st.floats(low, high).map(lambda x: 10**x)


@given(decades(-3, 1), decades(-3, 1), st.floats(0, 1), st.floats(0, 1), st.floats(-3, 3))
def test_one_compartment_gives_the_ratio_of_the_mean_rates(birth, death, epsilon, death_epsilon, phase):
    model = models.BirthDeath(birth, death, epsilon, phase, death_epsilon)
    assert jaxr0.r0(model) == near(birth / death, rel=1e-6)
    assert jaxr0.growth_rate(model) == near(birth - death, rel=1e-6, abs=1e-10)


@given(decades(-2, 1), st.floats(0, 1), decades(-2, 0), decades(-2, -0.3))
def test_diffrax_finds_a_multiplier_of_one_at_r0(beta, epsilon, sigma, gamma):
    model = SEIR(beta, epsilon, sigma, gamma)
    r0 = jaxr0.r0(model)
    radius = lambda factor: jaxr0.spectral_radius(jaxr0.monodromy(model.replace(beta=beta / (r0 * factor))))
    assert radius(1 + 1e-6) < 1 < radius(1 - 1e-6)


def test_counting_both_infections_gives_the_square_root():
    both = jaxr0.r0(models.Chikungunya(), new_infections=["vector_infection", "infection"])
    assert both == near(REFERENCE["Chikungunya"]["r0"] ** 0.5, rel=1e-6)


def test_growth_rates_match_the_reference():
    assert jaxr0.growth_rate(models.Chikungunya()) == near(REFERENCE["Chikungunya"]["growth_rate"], rel=1e-6)
    assert jaxr0.growth_rate(models.Measles()) == near(REFERENCE["Measles"]["growth_rate"], rel=1e-6)
    assert jaxr0.growth_rate(models.TwoPhaseSEIR()) == near(0.225, rel=1e-12)


def test_the_solution_carries_the_periodic_eigenfunction_and_an_honest_error():
    solution = jaxr0.solve_r0(models.BirthDeath())
    net = lambda t: 0.2 * 0.9 * (np.cos(2 * np.pi * t / 365) - np.sin(2 * np.pi * t / 365))
    expected = np.exp([quad(net, 0, t, epsabs=1e-11)[0] for t in solution.times])
    np.testing.assert_allclose(solution.eigenfunction["I"], expected / expected.max(), rtol=1e-4)
    assert abs(solution.value - 2.5) <= solution.error < 1e-5
    assert solution.ok and solution.new_infections == ("birth",)


def test_a_bad_row_alone_is_nan_and_its_status_says_why():
    rows = jnp.array([[0.3, 0.5, 0.2], [jnp.nan, 0.5, 0.2], [0.3, 1.5, 0.2], [0.3, 0.5, 0.0], [0.3, 0.5, 80.0]])
    solution = jax.vmap(lambda row: jaxr0.solve_r0(SEIR(row[0], row[1], gamma=row[2])))(rows)
    expected = [Status.OK, Status.INVALID_PARAMETER, Status.NEGATIVE_RATE, Status.INFECTED_NEVER_LEAVE, Status.OK]
    assert solution.status.tolist() == expected
    assert np.isnan(solution.value[1:4]).all()
    np.testing.assert_allclose(solution.value[::4], [jaxr0.r0(SEIR()), jaxr0.r0(SEIR(gamma=80))], rtol=2e-6)


def test_without_seasons_it_is_the_next_generation_matrix():
    new, rest = np.array([[0, 2.0], [3.0, 0]]), np.diag([0.5, 4.0])
    assert jaxr0.r0(LinearSystem(lambda t: new, lambda t: rest, None)) == near(np.sqrt(3), rel=1e-12)
    assert jaxr0.r0(SIR()) == near(2.5, rel=1e-14)


def test_a_seasonal_model_with_a_switch_has_the_r0_from_before_it():
    class Lockdown(SEIR):
        lockdown: jaxr0.Switch = jaxr0.Switch(40.0, 1.0, 0.1)

        def contact(self, t):
            return super().contact(t) * self.lockdown(t)

    assert jaxr0.r0(Lockdown()) == near(jaxr0.r0(SEIR()), rel=1e-6)


def test_many_groups_agree_with_one_when_they_mix_evenly():
    class Groups(SEIR):
        def flows(self, t, y):
            force = self.contact(t) * (jnp.ones((20, 20)) @ y["I"]) / self.population
            return super().flows(t, y) | {"infection": Flow("S", "E", force * y["S"])}

        def initial_state(self):
            return {"S": self.population * jnp.arange(1, 21) / 210}

    assert jaxr0.r0(Groups()) == near(jaxr0.r0(SEIR()), rel=1e-6)


def test_linearise_returns_f_and_v_in_the_order_of_infected():
    system = jaxr0.linearise(SEIR())
    np.testing.assert_allclose(system.F(50.0), [[0, 0.3 * (1 + 0.5 * wave(50.0))], [0, 0]], rtol=1e-14)
    np.testing.assert_allclose(system.V(50.0), [[1 / 8, 0], [-1 / 8, 1 / 5]])
    assert jaxr0.r0(system) == near(jaxr0.r0(SEIR()), rel=1e-9)


class Drifting(SIR):
    def contact(self, t):
        return self.beta * (1 + 0.5 * wave(t))


class Importing(SIR):
    def flows(self, t, y):
        return super().flows(t, y) | {"travel": Flow(None, "I", 0.1)}


class PulseOnce(SIR):
    def contact(self, t):
        return jnp.where((t > 50) & (t < 50.5), 0, self.beta)


@pytest.mark.parametrize(
    ("model", "text"),
    [
        (SEIR(epsilon=1.2), r"flow 'infection', per individual in 'I', has a negative rate, -0\.06"),
        (SEIR(gamma=0), "the infected in 'I' never leave"),
        (SIR(gamma=0), "the infected in 'I' never leave"),
        (Drifting(), "flow 'infection' varies in time, but R0 needs a period"),
        (PulseOnce(), r"jump at t = 50, 50\.5, which it does not declare"),
        (Importing(), "Flow 'travel' of Importing is not zero when nobody is infected"),
        (ForcedSEIR(forcing=lambda t: 1 + wave(t, 365.25) / 2), "does not repeat with the declared period, 365"),
        (ForcedSEIR(forcing=lambda t: jnp.where(t % 365 < 0.01, 9e3, 0.1)), r"jump at t = 0\.01, which"),
        (LinearSystem(lambda t: jnp.ones((2, 2)), lambda t: jnp.eye(3), 1), r"got shapes \(2, 2\) and \(3, 3\)"),
    ],
)
def test_a_model_without_an_r0_is_refused_by_name(model, text):
    with pytest.raises(ValueError, match=text):
        jaxr0.r0(model)


def test_a_period_must_be_positive():
    class Backwards(SIR):
        period = -1.0

    with pytest.raises(ValueError, match="period of Backwards must be positive and finite; got -1"):
        jaxr0.r0(Backwards())


def test_new_infections_must_name_flows_into_the_infected():
    with pytest.raises(ValueError, match="Unknown flow 'infecton' in new_infections. Did you mean 'infection'"):
        jaxr0.r0(SEIR(), new_infections=["infecton"])
    with pytest.raises(ValueError, match="'recovery', which does not lead into an infected compartment"):
        jaxr0.r0(SEIR(), new_infections=["recovery"])
