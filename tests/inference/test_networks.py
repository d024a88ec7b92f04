"""Models that hold what JAX users put in them: networks, random keys, 32-bit weights."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxr0
from jaxr0._core.autodiff import in_both_modes
from jaxr0._core.tracing.closure import Closed
from jaxr0._inference.estimation.calibration import Settings, calibration_of
from jaxr0._inference.saving.code_samples import differences, readings
from jaxr0._inference.saving.encoding import decode, encode
from jaxr0._model.parameters import parameters, spelled_out
from tests.examples import SIR, ForcedSEIR, near
from tests.inference import growth

WEIGHTS = [f"net.layers.{layer}.{part}" for layer in (0, 1) for part in ("weight", "bias")]


class Learnt(SIR):
    net: eqx.nn.MLP = None
    extra: jax.Array = None

    period = 365

    def contact(self, t):
        angle = 2 * jnp.pi * t / self.period
        return self.net(jnp.array([jnp.cos(angle), jnp.sin(angle)]))


def network(activation=jnp.tanh, seed=0):
    return eqx.nn.MLP(2, "scalar", 4, 1, activation, jax.nn.softplus, key=jax.random.key(seed))


def through_json(model, template):
    return decode(json.loads(json.dumps(encode(model))), template)


def test_a_networks_name_stands_for_its_numbers_and_the_longest_name_wins():
    given = {"net.layers.1.bias": 3, "net": 1, "net.layers.1": 2, "gamma": 4}
    spelled = spelled_out(Learnt(net=network()), given, without=[WEIGHTS[0]])
    assert spelled == {WEIGHTS[1]: 1, WEIGHTS[2]: 2, WEIGHTS[3]: 3, "gamma": 4}


def test_elasticities_take_a_networks_name():
    model = Learnt(net=network())
    result = jaxr0.elasticities(lambda m: m.net.layers[1].bias[0] ** 3, model, parameters=["net.layers.1"])
    assert list(result) == WEIGHTS[2:] and result[WEIGHTS[3]][0] == near(3, rel=1e-12)


def test_a_fit_frees_a_whole_container_under_one_prior():
    class Held(growth.Growth):
        parts: dict = {"rise": 0.1, "fall": [0.2, 0.3]}

    options = {"free": {"parts": (-1, 1)}, "priors": {"parts": stats.norm(0, 2)}, "rtol": 1e-9}
    calibration = calibration_of(Held(), growth.simulated(), Settings(**dict.fromkeys(Settings._fields) | options))
    objective, axes = calibration.objective, calibration.axes
    assert objective.space.labels == ["parts.fall[0]", "parts.fall[1]", "parts.rise", "dispersion"]
    assert [(axis.low, axis.high) for axis in axes[:3]] == [(-1, 1)] * 3
    penalty = eqx.filter_jit(type(objective).penalty)
    assert penalty(objective, np.array([0.2, 0.3, 0.1, 0])) == near(-stats.norm(0, 2).logpdf([0.2, 0.3, 0.1]).sum())


def test_a_forcings_name_does_not_free_its_period():
    model = ForcedSEIR(forcing=jaxr0.Sinusoid(0.3, 0.5, 365))
    with pytest.raises(ValueError, match=r"'forcing' is not a number. Free its parts: \['forcing.mean'"):
        jaxr0.fit(model, growth.simulated(), free=["forcing"], observe="onset")


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_random_key_stays_a_key_and_is_saved(make):
    model = Learnt(extra=make(7))
    assert "extra" not in parameters(model) and "extra=" in repr(model)
    for held in (model, through_json(model, Learnt)):
        assert held.extra.dtype == make(7).dtype
        np.testing.assert_array_equal(jax.random.key_data(held.extra), [0, 7])


def test_a_complex_parameter_is_refused_not_truncated():
    with pytest.raises(TypeError, match="cannot be complex. Hold its real and imaginary parts"):
        Learnt(extra=np.array([1 + 2j]))


def test_an_index_held_as_a_parameter_is_explained():
    class Indexed(Learnt):
        def contact(self, t):
            return jnp.ones(2)[self.extra].sum()

    with pytest.raises(TypeError, match=r"Indexed indexes with a float.*eqx.field\(static=True\)"):
        jaxr0.r0(Indexed(extra=np.arange(2)))


def test_derivative_rules_accept_32_bit_weights():
    cubed = lambda weight: in_both_modes(lambda fn: fn(2.0))(Closed(lambda x: x * weight**3, np.float64(0)))
    slope = jax.jit(jax.grad(cubed))(np.float32(3))
    assert slope == 54 and slope.dtype == np.float32


def test_a_saved_network_takes_only_its_functions_from_the_template_and_another_activation_shows():
    model = eqx.tree_at(lambda m: m.gamma, Learnt(net=network()), 0.3)  # a bare Python float
    saved = readings(model, 0, 365)
    assert differences(through_json(model, Learnt(net=network(seed=1))), (0, 365), saved) == []
    other = through_json(model, Learnt(net=network(jax.nn.relu)))
    assert differences(other, (0, 365), saved) == ["the flow 'infection'"]
