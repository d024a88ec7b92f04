import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize

import jaxr0
from jaxr0 import Flow
from tests.examples import SIR, near

TRAVEL = np.array([[0, 2.0], [0.5, 0]])
FLOWS = ("vaccination", "infection", "death", "travel")


class Towns(jaxr0.Model):
    """All that is awkward at once, since each model costs a compilation. Time is in years."""

    contact: jaxr0.Steps = jaxr0.Steps([0.1, 0.6], [[9, 2], [3, 6]], 1)
    feedback: float = 0

    compartments, infected, period = ("S", "I"), ("I",), 1.0

    def flows(self, t, y):
        return {
            "birth": Flow(None, "S", 3 + 3 * self.feedback * (y["S"] - 1)),
            "vaccination": Flow("S", None, 3 * y["S"]),
            "infection": Flow("S", "I", self.contact(t) * y["S"] * y["I"]),
            "death": Flow("I", None, y["I"]),
            "recovery": jaxr0.Delay("I", None, jaxr0.Gamma(0.25, 0.25 / 2**0.5)),
            "travel": jaxr0.Migration("I", TRAVEL),
        }

    def initial_state(self):
        return {"S": jnp.full(2, 0.5)}

    def disease_free(self, t):
        return {"S": 1.0}


def r0_of_towns(flow, group, start, end, factor):
    """By SciPy, with one flow of one group scaled from `start` to `end`. The delay is two stages."""
    edges = np.unique([0, 0.1, 0.6, 1, start, end])

    def year(susceptible, r):
        state = np.append(susceptible, np.eye(4))
        for span in zip(edges[:-1], edges[1:], strict=True):
            t, scale = np.mean(span), {name: np.ones(2) for name in FLOWS}
            scale[flow][group] = factor if start < t < end else 1
            moves, contact = scale["travel"][:, None] * TRAVEL, [9, 2] if 0.1 < t < 0.6 else [3, 6]
            within = moves - np.diag(scale["death"] + 8 + moves.sum(axis=0))

            def slope(_, state, scale=scale, contact=contact, within=within):
                s, (first, second) = state[:2], state[2:].reshape(2, 2, 4)
                new = (scale["infection"] * contact * s / r)[:, None] * (first + second)
                return np.append(3 - 3 * scale["vaccination"] * s, [within @ first + new, within @ second + 8 * first])

            state = integrate.solve_ivp(slope, span, state, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        return state[:2], state[2:].reshape(4, 4)

    from_none, from_all = year(np.zeros(2), 1)[0], year(np.ones(2), 1)[0]
    periodic = from_none / (1 - from_all + from_none)
    return optimize.brentq(lambda r: np.log(max(abs(np.linalg.eigvals(year(periodic, r)[1])))), 0.8, 1.6, xtol=1e-12)


@pytest.mark.slow
def test_it_is_the_response_to_a_narrow_bump_with_jumps_travel_a_delay_and_a_disease_free_state_that_moves():
    result = jaxr0.seasonal_elasticities(Towns(), FLOWS)
    assert result["time"][5] == near(5.5 / 52)
    for flow, group, week in [("infection", 0, 5), ("vaccination", 1, 40), ("death", 0, 31), ("travel", 1, 20)]:
        up, down = (r0_of_towns(flow, group, week / 52, (week + 1) / 52, 1 + h) for h in (1e-2, -1e-2))
        assert float(result[flow][week, group]) == near(52 * np.log(up / down) / 2e-2, rel=1e-5)
    # The integral is the ordinary elasticity: R0 is proportional to the flow that it counts, and to S.
    assert float(result["infection"].mean("time").sum()) == near(1, rel=1e-5)
    assert float(result["vaccination"].mean("time").sum()) == near(-1, rel=1e-5)


@pytest.mark.slow
def test_a_flow_that_another_must_balance_is_refused():
    with pytest.raises(ValueError, match="any one of 'vaccination' must leave a disease-free state nearby"):
        jaxr0.seasonal_elasticities(Towns(feedback=1), FLOWS)


@pytest.mark.parametrize(
    ("model", "flow", "text"),
    [
        (SIR(), "infection", "SIR has no period"),
        (Towns(), "infecton", "Did you mean 'infection'"),
        (Towns(), "contact.values", "is a parameter. Name the flows"),
        (Towns(), "recovery", "'recovery' is a Delay"),
        (jaxr0.LinearSystem(jnp.cos, jnp.cos, 1), "F", "got a LinearSystem, which has no compartments"),
    ],
)
def test_what_has_no_seasonal_elasticity_is_refused_by_name(model, flow, text):
    with pytest.raises((TypeError, ValueError), match=text):
        jaxr0.seasonal_elasticities(model, flow)
