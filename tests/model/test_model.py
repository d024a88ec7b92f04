import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxr0
from jaxr0 import Flow
from tests.examples import SEIR, SIR, ForcedSEIR


def test_numbers_become_float_leaves_and_functions_and_text_do_not():
    class Labelled(SIR):
        sizes: list = [1, 2]
        shape: object = None
        label: str = "north"
        time_unit: str = "week"

    leaves = jax.tree.leaves(Labelled(beta=1, shape=lambda t: t))
    assert [(leaf.dtype, leaf.shape) for leaf in leaves] == [(jnp.float64, ())] * 3 + [(jnp.float64, (2,))]


def test_a_model_prints_its_values():
    assert repr(SIR(beta=0.75)) == "SIR(beta=0.75, gamma=0.2, seed=10.0)"


def test_the_period_may_be_a_required_field():
    class Cycle(jaxr0.Model):
        period: float
        rate: float
        flows = initial_state = None

    assert Cycle(12, 3).period == 12 and Cycle(12, 3).t0 is None


def test_replace_reaches_into_nested_modules_and_leaves_the_original():
    model = ForcedSEIR(forcing=jaxr0.Sinusoid(0.3, 0.5, 365))
    changed = model.replace(gamma=1, **{"forcing.phase": 2})
    assert (changed.gamma, changed.forcing.phase, model.forcing.phase) == (1, 2, 0)
    with pytest.raises(ValueError, match="Unknown parameter 'gama' in ForcedSEIR. Did you mean 'gamma'"):
        model.replace(gama=1)
    with pytest.raises(ValueError, match="'forcing.epsilon' of ForcedSEIR must be between 0 and 1; got 1.5"):
        model.replace(**{"forcing.epsilon": 1.5})


def test_a_nan_is_named_however_it_got_in():
    with pytest.raises(ValueError, match="'beta' of SIR must be a finite number; got nan"):
        SIR(beta=math.nan)
    with pytest.raises(ValueError, match="'beta' of SIR must be a finite number; got nan"):
        jaxr0.r0(eqx.tree_at(lambda model: model.beta, SIR(), math.nan))


def with_flows(flows, state=None):
    members = {"flows": lambda self, t, y: flows(t, y)} | ({"initial_state": lambda self: state} if state else {})
    return type("Mine", (SIR,), members)()


@pytest.mark.parametrize(
    ("model", "text"),
    [
        (with_flows(lambda t, y: {"a": Flow("S", "i", y["I"])}), "compartment 'i' in flow 'a'. Did you mean 'I'"),
        (with_flows(lambda t, y: {"a": Flow("S", "I", y["Is"])}), "compartment 'Is' in Mine.flows. Did you mean"),
        (with_flows(lambda t, y: {"a": Flow("S", "I", y["I"])}, {"X": 1}), "compartment 'X' in Mine.initial_state"),
        (with_flows(lambda t, y: {"a": Flow("S", "I", 1 if t < 3 else 2)}), "Mine uses `if`.*Use jnp.where"),
        (with_flows(lambda t, y: {"a": Flow("S", "I", np.cos(t))}), "to NumPy, `math` or plain Python"),
        (with_flows(lambda t, y: {"a": y["I"]}), "Flow 'a' of Mine must be a Flow"),
        (with_flows(lambda t, y: {"a": Flow("S", "I", y["S"])}, {"S": [1, 2], "I": 1}), "element by element"),
        (with_flows(lambda t, y: {"a": Flow("I", "R", y["I"])}), "No flow of Mine counts as a new infection"),
        (SEIR, r"got the class SEIR; build one first"),
    ],
)
def test_mistakes_in_a_model_are_named(model, text):
    with pytest.raises((ValueError, TypeError), match=text):
        jaxr0.r0(model)


def test_omitted_compartments_take_the_shape_that_their_flows_need():
    def flows(t, y):
        return {
            "infection": Flow("S", "I", y["S"] * y["R"]),
            "recovery": Flow("I", None, jnp.eye(3) @ y["I"]),
            "shedding": Flow(None, "R", y["I"].sum()),
        }

    run = jaxr0.simulate(with_flows(flows, {"S": np.ones(3)}), [0, 1])
    assert {name: size.shape for name, size in run.state.items()} == {"S": (2, 3), "I": (2, 3), "R": (2,)}
