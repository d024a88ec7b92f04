import warnings

import pytest

import jaxr0
from jaxr0 import Flow


class Demography(jaxr0.Model):
    births: float = 0.01
    deaths: float = 0.01
    beta: float = 0.3
    vector_births: float = 5

    compartments = ("S", "I", "R", "vectors")
    infected = ("I",)

    def flows(self, t, y):
        return {
            "birth": Flow(None, "S", self.births * (y["S"] + y["I"] + y["R"])),
            "infection": Flow("S", "I", self.beta * y["S"] * y["I"]),
            "recovery": Flow("I", "R", y["I"]),
            **{f"death_{name}": Flow(name, None, self.deaths * y[name]) for name in "SIR"},
            "emergence": Flow(None, "vectors", self.vector_births),
            "vector_death": Flow("vectors", None, y["vectors"]),
        }

    def initial_state(self):
        return {"S": 10, "I": 1}


def test_rates_that_just_balance_are_named():
    quantity = lambda model: model.beta / (1 + model.deaths)
    with pytest.warns(UserWarning, match="changing births or deaths alone leaves no steady population"):
        jaxr0.elasticities(quantity, Demography())
    with warnings.catch_warnings(action="error"):
        jaxr0.elasticities(quantity, Demography(births=0.02))
        jaxr0.elasticities(lambda model: model.turnover_rate, jaxr0.models.SeasonalSEIR(turnover_rate=0.1))
