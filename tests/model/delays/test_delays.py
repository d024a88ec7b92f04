import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jaxr0
from jaxr0 import Delay, Fixed, Flow, Gamma, Migration, models
from tests.examples import near
from tests.reference.values import REFERENCE

TIMES = np.linspace(0, 30, 41)


class Incubation(jaxr0.Model):
    """No seasons. R0 is 3 times the chance of surviving the stay: its Laplace transform at `death`."""

    stay: object
    death: float = 0.1
    biting: float = 0.6

    compartments = infected = ("E", "I")

    def flows(self, t, y):
        return {
            "infection": Flow(None, "E", self.biting * y["I"]),
            "onset": Delay("E", "I", self.stay),
            "death": Flow("E", None, self.death * y["E"]),
            "recovery": Flow("I", None, 0.2 * y["I"]),
        }

    def initial_state(self):
        return {"E": 1}


class Weibull(jaxr0.Stay):
    scale: float

    def survival(self, age):
        return jnp.exp(-((age / self.scale) ** 2.5))

    def longest(self):
        return 3 * self.scale


def gamma_of(mean, shape):
    return Gamma(mean, mean / shape**0.5)


@given(st.floats(0, np.log(150)).map(np.exp), st.floats(0, 1))
def test_a_cohort_leaves_by_the_gamma_law_while_deaths_compete(shape, death):
    model = Incubation(gamma_of(7, shape), death)
    surviving = (1 + death * 7 / shape) ** -shape
    assert jaxr0.r0(model) == near(3 * surviving, rel=1e-7)
    expected = surviving * np.diff(stats.gamma.cdf(TIMES, shape, scale=1 / (shape / 7 + death)))
    onsets = jaxr0.simulate(model.replace(biting=0), TIMES).incidence["onset"]
    np.testing.assert_allclose(onsets, expected, atol=1e-3 * expected.max())
    assert onsets.min() >= 0


def test_second_derivatives_hold_at_and_beside_whole_shapes():
    exact = lambda x: 3 * (1 + 0.1 * x[1] ** 2 / x[0]) ** -((x[0] / x[1]) ** 2)
    hessian = jax.hessian(lambda x: jaxr0.r0(Incubation(Gamma(x[0], x[1]))))
    for shape in (1, 3.999, 4, 8, 30.001, 100):
        x = jnp.array([7, 7 / shape**0.5])
        np.testing.assert_allclose(hessian(x), jax.hessian(exact)(x), rtol=1e-6)


def test_the_growth_rate_solves_lotkas_equation():
    expected = optimize.brentq(lambda r: 0.6 * np.exp(-7 * (r + 0.1)) - (r + 0.2), 0, 1, xtol=1e-14)
    assert jaxr0.growth_rate(Incubation(Fixed(7))) == near(expected, rel=1e-8)


def test_a_growth_rate_of_zero_is_not_taken_for_an_unresolved_one():
    assert jaxr0.growth_rate(Incubation(Fixed(7), biting=0.2 * np.exp(0.7))) == near(0, abs=1e-10)


def test_a_law_of_ones_own_works_in_r0_and_in_simulation():
    law = stats.weibull_min(2.5, scale=8)
    assert jaxr0.r0(Incubation(Weibull(8))) == near(3 * law.expect(lambda x: np.exp(-0.1 * x)), rel=1e-6)
    onsets = jaxr0.simulate(Incubation(Weibull(8), 0, 0), TIMES).incidence["onset"]
    expected = np.diff(law.cdf(TIMES))
    np.testing.assert_allclose(onsets, expected, atol=1e-3 * expected.max())


def test_a_fixed_stay_is_simulated_as_by_the_method_of_steps():
    run = jaxr0.simulate(models.FixedDurationSIR(epsilon=0, population=1e14), np.arange(5) / 2)
    # The seed recovers at t = 1; then I' = I - I(t - 1).
    size = lambda t: np.exp(t) if t < 1 else np.exp(t - 1) * (np.e - t)
    expected = [integrate.quad(size, k / 2, (k + 1) / 2)[0] for k in range(4)]
    np.testing.assert_allclose(run.incidence["infection"], expected, rtol=1e-7)
    np.testing.assert_allclose(run.incidence["recovery"], [0, 0, 1 + expected[0], expected[1]], rtol=1e-7)


def test_a_simulation_is_differentiable_in_a_fixed_duration():
    size = lambda duration: jaxr0.simulate(Incubation(Fixed(duration), biting=0), [0, 6, 10]).state["I"][-1]
    assert jax.grad(size)(4.0) == near((0.2 - 0.1) * np.exp(-0.4 - 1.2), rel=1e-6)


@pytest.mark.parametrize(("duration", "r0"), REFERENCE["FixedDurationSIR"]["r0_by_duration"].items())
def test_a_fixed_infectious_period_matches_the_reference(duration, r0):
    assert jaxr0.r0(models.FixedDurationSIR(duration=float(duration))) == near(r0, rel=1e-6)


class Towns(jaxr0.Model):
    """Two delays, one in uninfected hosts, in two linked towns with school terms. `stages` spells them out."""

    terms: jaxr0.Steps = jaxr0.Steps([30, 250], [0.9, 0.4], 365)
    stages: bool = False

    period = 365.0
    infected = property(lambda self: ("E", "I", "E2") if self.stages else ("E", "I"))
    compartments = property(lambda self: ("S", "R", *self.infected, *(["R2"] if self.stages else [])))

    def flows(self, t, y):
        travel = jnp.array([[0, 0.1], [0.02, 0]])
        flows = {
            "infection": Flow("S", "E", self.terms(t) * jnp.array([1, 2]) * y["S"] * y["I"] / 1000),
            "recovery": Flow("I", "R", y["I"] / 4),
            "vaccination": Flow("S", "R", 0.01 * y["S"]),
            "travel": Migration("E", travel),
        }
        if not self.stages:
            return flows | {"onset": Delay("E", "I", gamma_of(6, 2)), "waning": Delay("R", "S", gamma_of(100, 2))}
        return flows | {
            "first_half": Flow("E", "E2", y["E"] / 3),
            "onset": Flow("E2", "I", y["E2"] / 3),
            "later_travel": Migration("E2", travel),
            "fading": Flow("R", "R2", y["R"] / 50),
            "waning": Flow("R2", "S", y["R2"] / 50),
        }

    def initial_state(self):
        return {"S": jnp.array([995, 1000]), "E": jnp.array([5, 0])}


@pytest.mark.slow
def test_delays_in_arrays_with_migration_and_jumps_agree_with_a_chain_of_stages():
    assert jaxr0.r0(Towns()) == near(jaxr0.r0(Towns(stages=True)), rel=2e-6)
    delayed, staged = (jaxr0.simulate(Towns(stages=stages), 10 * TIMES) for stages in (False, True))
    np.testing.assert_allclose(delayed.incidence["onset"], staged.incidence["onset"], rtol=1e-6)
    assert list(delayed.state) == ["S", "R", "E", "I"]


def test_unsupported_stays_are_refused_by_name():
    for shape in (0.8, 200):
        with pytest.raises(
            ValueError, match=rf"Delay 'onset' has the shape \(mean / sd\)² = {shape}; it must be from 1"
        ):
            jaxr0.r0(Incubation(gamma_of(7, shape)))

    class Hurried(Incubation):
        def flows(self, t, y):
            return super().flows(t, y) | {"onset": Delay("E", "I", Fixed(7 + jnp.cos(t)))}

    with pytest.raises(ValueError, match="depends on the time or the state"):
        jaxr0.r0(Hurried(None))
    with pytest.raises(ValueError, match="linearise does not take Incubation: with a Delay"):
        jaxr0.linearise(Incubation(Fixed(7)))
