import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxr0
from jaxr0 import Flow, final_size
from jaxr0.models import TwoPhaseSEIR
from tests.examples import SEIR, SIR, near
from tests.reference.values import REFERENCE

FRANCE = TwoPhaseSEIR()
EXPECTED = REFERENCE["TwoPhaseSEIR"]
REMOVED_BY_Q = {float(q): removed for q, removed in EXPECTED["removed_by_q"].items()}


def test_two_phases_match_the_reference_by_simulation_and_by_the_equation():
    for q, removed in REMOVED_BY_Q.items():
        state = final_size(FRANCE.replace(q=q))
        assert list(map(float, state.values())) == near([65e6 - removed, 0, 0, removed], rel=1e-8)
        assert FRANCE.replace(q=q).implicit_final_size() == near(removed, rel=1e-8)
    assert final_size(FRANCE.replace(q=1))["R"] / 65e6 == near(EXPECTED["share_removed_without_lockdown"])


@given(st.floats(0.5, 6), st.floats(1, 120))
def test_simulation_agrees_with_the_equation(q, switch_time):
    model = FRANCE.replace(q=q, switch_time=switch_time)
    assert final_size(model)["R"] == near(model.implicit_final_size())


def test_one_case_at_the_threshold_is_followed_for_millennia():
    model = FRANCE.replace(q=2.3275, switch_time=0)
    expected = brentq(lambda x: x - 1 + (65e6 - 1) * np.expm1(-x / 65e6), 10, 1e6)
    assert final_size(model)["R"] == near(expected)
    assert model.implicit_final_size() == near(expected)


def test_derivatives_in_q_and_in_the_switch_time_are_right_at_the_threshold():
    slopes = jax.grad(lambda q, t: final_size(FRANCE.replace(q=q, switch_time=t))["R"], (0, 1))(2.3275, 43.2)
    exact = lambda dq, dt: FRANCE.replace(q=2.3275 + dq, switch_time=43.2 + dt).implicit_final_size()
    assert slopes[0] == near((exact(1e-6, 0) - exact(-1e-6, 0)) / 2e-6)
    assert slopes[1] == near((exact(0, 1e-3) - exact(0, -1e-3)) / 2e-3, rel=1e-5)


def test_a_trough_between_seasonal_waves_is_not_taken_for_the_end():
    def slope(t, y):  # in logarithms
        infections = 0.3 * (1 - np.cos(2 * np.pi * t / 365)) * np.exp(y[2]) / 1e6
        return [-infections, infections * np.exp(y[0] - y[1]) - 1 / 8, np.exp(y[1] - y[2]) / 8 - 1 / 5]

    class Faint(SEIR):
        def initial_state(self):
            return {"S": self.population, "E": 1e-30, "I": 1e-30}

    model = Faint(beta=0.3, epsilon=-1)
    course = solve_ivp(slope, (0, 365 * 40), np.log([1e6, 1e-30, 1e-30]), "DOP853", rtol=1e-11, atol=1e-11)
    assert final_size(model)["S"] == near(np.exp(course.y[0, -1]))
    assert final_size(model)["R"] > 1e5


class SIRS(SIR):
    waning: float = 0.01

    def flows(self, t, y):
        return super().flows(t, y) | {"waning": Flow("R", "S", self.waning * y["R"])}


def test_an_endemic_model_is_refused():
    assert final_size(SIRS(waning=0), max_steps=20_000)["R"] == near(
        brentq(lambda r: 1e4 - r - 9990 * np.exp(-2.5 * r / 1e4), 1, 1e4)
    )
    with pytest.raises(ValueError, match="SIRS does not settle: individuals still move through 'I'"):
        final_size(SIRS(), max_steps=20_000)


class Reopening(SIR):
    def contact(self, t):
        return jnp.where(t < 900, 0.1, self.beta)


def test_an_undeclared_change_long_after_the_last_case_is_found():
    with pytest.raises(ValueError, match="jump at t = 900"):
        final_size(Reopening())


def test_growth_gives_r0_and_the_state_of_the_exponential_phase():
    assert FRANCE.r0_for(0.225) == near(2.3275)
    assert FRANCE.replace(removal_rate=0.5).transmission_rate_for(0.225) == near(0.725 * 1.9)
    state, removed = FRANCE.exponential_state(5423), 2 * 5423
    assert [float(state[name]) for name in "EIR"] == near([1.1025 * removed, 0.225 * removed, removed])
    assert FRANCE.replace(q=1e15).implicit_final_size(state) == near(2.3275 * removed)
    with pytest.raises(ValueError, match="no exponential phase unless R0 is above 1"):
        FRANCE.replace(transmission_rate=0.9).exponential_state(10)
    with pytest.raises(ValueError, match="cannot fall faster than onset_rate or removal_rate"):
        FRANCE.r0_for(-0.3)


def test_each_approximation_holds_on_its_own_side_and_neither_near_r0():
    found = {q: FRANCE.replace(q=q).approximate_final_size() for q in (1, 2.32, 2.335, 3)}
    holding = {q: [name for name, one in both.items() if one.holds] for q, both in found.items()}
    assert holding == {1: ["classical"], 2.32: [], 2.335: [], 3: ["contained"]}
    assert found[1]["classical"].value / 65e6 == near(EXPECTED["share_removed_without_lockdown"])
    assert found[3]["contained"].value == near(EXPECTED["removed_at_switch"] * 2.3275 * (1 - 1 / 3) / (1 - 2.3275 / 3))


class Uniform(jaxr0.Stay):
    def survival(self, age):
        return 1 - age / 10

    def longest(self):
        return 10.0


def test_the_infection_age_ratio_is_r0_only_for_an_exponential_stay():
    ratio = TwoPhaseSEIR.infection_age_ratio
    assert ratio(0.2, jaxr0.Gamma(5, 5)) == near(1 + 0.2 * 5)
    assert ratio(0.2, jaxr0.Fixed(5)) == near(np.e)
    assert ratio(0.2, Uniform()) == near(2 / -np.expm1(-2))
