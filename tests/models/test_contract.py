"""What every built-in model promises. A new one is found here without being listed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxr0
from tests.examples import near
from tests.reference.values import REFERENCE

pytestmark = pytest.mark.parametrize("name", jaxr0.models.__all__)
STEP = 1e-3
# These cannot reach 1e-9: the reference has continuous ages where the model has 40 classes, and delays are filtered.
TOLERANCES = {"AgeStructured": 1e-4, "FixedDurationSIR": 1e-6, "Leishmaniasis": 1e-6}


def moved(model, distance):
    """Every number lowered, each by a share of its own, so that errors in two slopes do not cancel."""
    random = np.random.default_rng(0)
    is_number = lambda leaf: isinstance(leaf, jax.Array)
    return jax.tree.map(lambda leaf: leaf * (1 - distance * random.uniform()) if is_number(leaf) else leaf, model)


@pytest.fixture
def compilations():
    events = []
    listen = lambda event, *_, **about: event.endswith("backend_compile_duration") and events.append(about)
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_it_builds_with_no_arguments_has_its_known_r0_and_compiles_once(name, compilations):
    model = getattr(jaxr0.models, name)()
    other, r0 = moved(model, STEP), jaxr0.r0(model)
    assert isinstance(model, jaxr0.Model) and r0 == near(REFERENCE[name]["r0"], rel=TOLERANCES.get(name, 1e-6))
    assert jaxr0.r0(model, rtol=1e-9) == near(REFERENCE[name]["r0"], rel=TOLERANCES.get(name, 1e-9))
    compilations.clear()
    changed = jaxr0.r0(other)
    assert compilations == [] and changed != r0


@pytest.mark.slow
def test_jit_vmap_and_grad_agree_with_plain_calls(name):
    model, distances = getattr(jaxr0.models, name)(), STEP * jnp.arange(3)
    r0 = lambda distance: jaxr0.r0(moved(model, distance), rtol=1e-8)
    plain = [float(r0(distance)) for distance in distances]
    value, slope = jax.jit(jax.value_and_grad(r0))(distances[1])
    assert value == near(plain[1], rel=1e-6)
    assert slope == near((plain[2] - plain[0]) / (2 * STEP), rel=1e-4, abs=1e-5 * plain[1])
    np.testing.assert_allclose(jax.vmap(r0)(distances), plain, rtol=1e-6)
