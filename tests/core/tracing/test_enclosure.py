import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxr0._core.tracing.branches import unrolled
from jaxr0._core.tracing.enclosure import enclose

KNOTS, WEIGHTS = np.linspace(-9, 9, 12), np.array([[1.0, -2], [-3, 0.5]])


def rates(t):
    return jnp.stack(
        [
            jnp.cos(3 * t) * jnp.sin(t),
            jnp.exp(-((t % 2.5 - 1) ** 2) * 40),
            1 / (0.01 + jnp.abs(t - 1) ** 1.5),
            jnp.where(jnp.cos(t) > 0.99, 5, -t),
            jnp.interp(t, KNOTS, np.cos(KNOTS**2)),
            jnp.tanh(WEIGHTS @ jnp.stack([t, jnp.cos(t)]))[1],
            jnp.sqrt(jnp.maximum(1 - t * t, 0)),
            jax.lax.cond(jnp.abs(t - 2) < 0.05, lambda: 9.0, lambda: jax.nn.softplus(t)),
            jax.lax.fori_loop(0, 3, lambda day, total: total + (jnp.abs(t - day) < 0.05), 0.0),
        ]
    )


@pytest.mark.slow
def test_bounds_hold_every_value_and_close_in_on_it():
    bound = jax.jit(jax.vmap(lambda a, b: enclose(lambda t: unrolled(rates, t), a, b)))
    random = np.random.default_rng(0)
    starts, lengths = random.uniform(-8, 8, 300), 10 ** random.uniform(-2, 0.7, 300)
    values = jax.jit(jax.vmap(jax.vmap(rates)))(np.linspace(starts, starts + lengths, 200, axis=1))
    low, high = bound(starts, starts + lengths)
    assert np.all(low <= values.min(axis=1) + 1e-12) and np.all(values.max(axis=1) <= high + 1e-12)
    np.testing.assert_allclose(*bound(starts, starts + 1e-10), atol=1e-6)
