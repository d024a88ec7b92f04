import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxr0
from jaxr0 import Flow
from tests.examples import SEIR, SIR, Patches, near
from tests.reference.values import REFERENCE


class Town(jaxr0.Model):
    """R0 = contact.before × suitability × (1 - efficacy × coverage) / gamma, doubled above a crowding of 5."""

    contact: jaxr0.Switch = jaxr0.Switch(100, 0.6, 0.1)
    gamma: float = 0.2
    coverage: float = jaxr0.parameter(0, domain="fraction")
    efficacy: float = jaxr0.parameter(0.9, domain="fraction")
    temperature: float = 25
    crowding: float = 1

    compartments = ("I",)
    infected = ("I",)

    def flows(self, t, y):
        suitability = jnp.exp(-(((self.temperature - 25) / 5) ** 2)) * jnp.where(self.crowding > 5, 2, 1)
        rate = self.contact(t) * suitability * (1 - self.efficacy * self.coverage)
        return {"infection": Flow(None, "I", rate * y["I"]), "recovery": Flow("I", None, self.gamma * y["I"])}

    def initial_state(self):
        return {"I": 1}


@pytest.mark.parametrize(
    ("name", "target", "expected"),
    [
        ("coverage", 1, (1 - 1 / 3) / 0.9),
        ("coverage", 3, 0),
        ("coverage", 0.3, 1),
        ("contact.before", 1, 0.2),
        ("contact.before", 3e6, 6e5),
        ("contact.before", 1e-7, 2e-8),
        ("gamma", 1, 0.6),
        ("gamma", 1e4, 6e-5),  # next to gamma = 0, where there is no R0
    ],
)
def test_the_critical_value_matches_the_closed_form(name, target, expected):
    assert jaxr0.critical_value(Town(), name, target=target) == near(expected, rel=1e-8, abs=0)


def test_seasons_are_taken_into_account():
    model = jaxr0.models.Chikungunya()
    assert jaxr0.critical_value(model, "p0") == near(model.p0 / REFERENCE["Chikungunya"]["r0"], rel=2e-6)


def test_the_flows_to_count_are_passed_on():
    with pytest.raises(ValueError, match="new_infections lists 'recovery'"):
        jaxr0.critical_value(SIR(), "beta", new_infections=["recovery"])


def test_of_two_crossings_the_first_met_is_returned_unless_bounds_choose():
    cold, hot = 25 + 5 * np.sqrt(np.log(3)) * np.array([-1, 1])
    assert jaxr0.critical_value(Town(temperature=29), "temperature") == near(hot, rel=1e-8)
    assert jaxr0.critical_value(Town(temperature=29), "temperature", bounds=(0, 25)) == near(cold, rel=1e-8)


@pytest.mark.parametrize(
    ("model", "name", "options", "text"),
    [
        (Town(efficacy=0.5), "coverage", {}, "not reach 1 at any value of 'coverage' tried from 0 to 1: .* 1.5 and 3"),
        (Town(), "gamma", {"bounds": (0.1, 0.3)}, "tried from 0.1 to 0.3: it stays between 2 and 6"),
        (Town(), "crowding", {"target": 4}, "jumps across 4 at 'crowding' = 5,"),
        (Town(gamma=0), "coverage", {}, "the infected in 'I' never leave"),
        (Town(), "coverage", {"bounds": (2, 3)}, r"leave room for 'coverage' to be between 0 and 1; got \(2 and 3\)"),
        (Town(), "coverage", {"bounds": 1}, "bounds must be a pair"),
        (Town(), "coverage", {"target": 0}, "target must be positive and finite; got 0"),
        (Town(), "coverage", {"target": [1, 2]}, "target must be one number"),
        (SEIR(), "bet", {}, "Unknown parameter 'bet' in SEIR. Did you mean 'beta'"),
        (Patches(), "beta", {}, r"varies one number, but 'beta' of Patches has shape \(2,\)"),
    ],
)
def test_a_question_with_no_answer_is_refused_with_the_cause(model, name, options, text):
    with pytest.raises(ValueError, match=text):
        jaxr0.critical_value(model, name, **options)


def test_the_gradient_covers_the_other_parameters_and_the_target():
    critical = lambda model, target: jaxr0.critical_value(model, "coverage", target=target)
    by_model, by_target = jax.grad(critical, argnums=(0, 1))(Town(), 1.0)
    assert by_model.gamma == near(-1 / 0.6 / 0.9, rel=1e-7)
    assert by_model.efficacy == near(-(2 / 3) / 0.81, rel=1e-7)
    assert by_model.coverage == 0
    assert by_target == near(-1 / 3 / 0.9, rel=1e-7)


def test_under_jit_and_vmap_a_row_with_no_answer_alone_is_nan_at_every_order():
    critical = lambda efficacy: jaxr0.critical_value(Town(efficacy=efficacy), "coverage")
    both = lambda efficacy: jnp.stack(jax.value_and_grad(critical)(efficacy))
    orders = lambda efficacy: jnp.hstack(jax.jvp(both, (efficacy,), (jnp.ones(()),)))
    rows = jax.jit(jax.vmap(orders))(jnp.array([0.8, 0.5]))
    assert rows[0] == near(2 / 3 * np.array([1 / 0.8, -1 / 0.8**2, -1 / 0.8**2, 2 / 0.8**3]), rel=1e-7)
    assert np.isnan(rows[1]).all()
