import warnings

import jax.numpy as jnp
import pandas as pd
import pytest

import jaxr0
from jaxr0 import Flow
from jaxr0._model.equations import equations_of

WEATHER = pd.DataFrame({"day": [0.0, 100], "warmth": [1.0, 2]})


def sir(infection):
    class SIR(jaxr0.Model):
        compartments = ("S", "I", "R")
        infected = ("I",)

        def flows(self, t, y):
            return {"infection": Flow("S", "I", infection(t, y)), "recovery": Flow("I", "R", y["I"])}

        def initial_state(self):
            return {"S": 99, "I": 1}

    return SIR()


@pytest.mark.parametrize(
    "infection", [lambda t, y: 0.3, lambda t, y: y["I"] / 100, lambda t, y: (1 - jnp.cos(t)) * y["I"] / sum(y.values())]
)
def test_a_per_capita_rate_is_warned_of(infection):
    with pytest.warns(UserWarning, match=r"'infection' of SIR takes from 'S'.* multiply it by y\[\"S\"\]"):
        equations_of(sir(infection))


@pytest.mark.parametrize(
    "infection",
    [
        lambda t, y: y["S"] * y["I"] / sum(y.values()),
        lambda t, y: y["S"] ** 0.9 * y["I"],
        lambda t, y: (100 - y["I"] - y["R"]) * y["I"],
        lambda t, y: jnp.where(y["S"] > 0, y["I"], 0),
    ],
)
def test_a_rate_that_can_vanish_with_its_source_is_not(infection):
    with warnings.catch_warnings(record=True, action="always") as caught:
        equations_of(sir(infection))
    assert not caught


@pytest.mark.parametrize(
    ("infection", "message"),
    [
        (lambda t, y: WEATHER["warmth"][t], "SIR uses a pandas object in a rate.*jaxr0.Interpolation"),
        (lambda t, y: jnp.interp(t, WEATHER["day"], WEATHER["warmth"]), "SIR uses a pandas object"),
        (lambda t, y: y.I, r'SIR reads y.I, but the state is a dict: write y\["I"\]'),
    ],
)
def test_habits_from_pandas_are_explained(infection, message):
    with pytest.raises(TypeError, match=message):
        jaxr0.r0(sir(infection))


def test_unpacking_the_state_as_for_odeint_is_explained():
    class Unpacking(type(sir(None))):
        def flows(self, t, y):
            susceptible, infectious, _ = y
            return {"infection": Flow("S", "I", 0.1 * susceptible * infectious)}

    with pytest.raises(TypeError, match="Unpacking unpacks the state, which is a dict"):
        jaxr0.simulate(Unpacking(), [0, 1])


def test_other_errors_in_the_flows_pass_unchanged():
    with pytest.raises(ZeroDivisionError, match="division by zero"):
        jaxr0.r0(sir(lambda t, y: 1 / 0))
