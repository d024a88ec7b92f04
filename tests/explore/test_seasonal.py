import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, optimize

import jaxr0
from jaxr0 import Flow
from tests.examples import SIR, near

TRAVEL = np.array([[0, 2.0], [0.5, 0]])


class Towns(jaxr0.Model):
    """School terms, in two towns with travel between them. Time is in years."""

    contact: jaxr0.Steps = jaxr0.Steps([0.1, 0.6], [[9, 2], [3, 6]], 1)

    compartments, infected, period = ("S", "I"), ("I",), 1.0

    def flows(self, t, y):
        return {
            "infection": Flow("S", "I", self.contact(t) * y["S"] * y["I"]),
            "recovery": Flow("I", None, 4 * y["I"]),
            "travel": jaxr0.Migration("I", TRAVEL),
        }

    def initial_state(self):
        return {"S": jnp.ones(2)}


def r0_of_towns(flow, group, start, end, factor):
    """By matrix exponentials, with one flow of one group scaled from `start` to `end`."""

    def radius(r):
        matrix, edges = np.eye(2), np.sort([0, 0.1, 0.6, 1, start, end])
        for t, length in zip((edges[:-1] + edges[1:]) / 2, np.diff(edges), strict=True):
            scale = {name: np.ones(2) for name in ("infection", "recovery", "travel")}
            scale[flow][group] = factor if start < t < end else 1
            moves, contact = scale["travel"][:, None] * TRAVEL, [9, 2] if 0.1 < t < 0.6 else [3, 6]
            rates = moves + np.diag(scale["infection"] * contact / r - 4 * scale["recovery"] - moves.sum(axis=0))
            matrix = linalg.expm(rates * length) @ matrix
        return max(abs(np.linalg.eigvals(matrix))) - 1

    return optimize.brentq(radius, 0.5, 3, xtol=1e-14)


def test_it_is_the_response_to_a_narrow_bump_with_jumps_groups_and_travel():
    result = jaxr0.seasonal_elasticities(Towns(), ["infection", "recovery", "travel"])
    for flow, group, week in [("infection", 0, 5), ("infection", 1, 40), ("recovery", 0, 31), ("travel", 1, 20)]:
        up, down = (r0_of_towns(flow, group, week / 52, (week + 1) / 52, 1 + h) for h in (1e-4, -1e-4))
        assert float(result[flow][week, group]) == near(52 * np.log(up / down) / 2e-4, rel=1e-5)
    # The integral is the ordinary elasticity, and R0 is proportional to the flow that it counts.
    assert float(result["infection"].mean("time").sum()) == near(1, rel=1e-5)
    up, down = (r0_of_towns("recovery", 1, 0, 1, 1 + h) for h in (1e-4, -1e-4))
    assert float(result["recovery"][:, 1].mean()) == near(np.log(up / down) / 2e-4, rel=1e-5)


class Vaccinated(jaxr0.Model):
    compartments, infected, period = ("S", "I"), ("I",), 1.0

    def flows(self, t, y):
        return {
            "birth": Flow(None, "S", 3.0),
            "vaccination": Flow("S", None, 3 * y["S"]),
            "infection": Flow("S", "I", 6 * (1 + jnp.cos(2 * jnp.pi * t)) * y["S"] * y["I"]),
            "recovery": Flow("I", None, 4 * y["I"]),
        }

    def initial_state(self):
        return {"S": 0.5}

    def disease_free(self, t):
        return {"S": 1.0}


def test_a_flow_acts_through_the_disease_free_state_even_if_that_is_given():
    result = jaxr0.seasonal_elasticities(Vaccinated(), "vaccination", intervals=6)["vaccination"]
    # R0 is the mean of contact × S / 4, and those vaccinated at t are missed for a time of mean 1/3.
    exact = lambda t: -1 - (3 * np.exp(2j * np.pi * t) / (3 - 2j * np.pi)).real
    assert result.values == near(
        np.array([6 * integrate.quad(exact, k / 6, (k + 1) / 6)[0] for k in range(6)]), rel=1e-5
    )


@pytest.mark.parametrize(
    ("model", "flow", "text"),
    [
        (SIR(), "infection", "SIR has no period"),
        (Towns(), "infecton", "Did you mean 'infection'"),
        (jaxr0.models.Leishmaniasis(), "report", "'report' is a Delay"),
        (jaxr0.LinearSystem(jnp.cos, jnp.cos, 1), "F", "which has flows; got a LinearSystem"),
    ],
)
def test_what_has_no_seasonal_elasticity_is_refused_by_name(model, flow, text):
    with pytest.raises((TypeError, ValueError), match=text):
        jaxr0.seasonal_elasticities(model, flow)
