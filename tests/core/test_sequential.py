import jax
import jax.numpy as jnp
import numpy as np

from jaxr0._core.sequential import row_by_row


def test_work_done_row_by_row_has_derivatives_of_any_order_in_both_modes():
    def powers(x):
        return row_by_row(lambda: (x**3, x**4))[1]

    orders = jax.jit(jax.vmap(lambda x: jnp.stack([powers(x), jax.grad(powers)(x), jax.hessian(powers)(x)])))
    np.testing.assert_allclose(orders(jnp.array([1.0, 2])), [[1, 4, 12], [16, 32, 48]], rtol=1e-6)
