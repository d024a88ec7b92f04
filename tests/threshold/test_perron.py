import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxr0
from tests.examples import near


@given(st.integers(0, 2**31), st.booleans())
def test_it_agrees_with_numpy_on_sparse_and_signed_matrices(seed, signed):
    random = np.random.default_rng(seed)
    matrix = random.lognormal(0, 3, (5, 5)) * (random.random((5, 5)) < 0.5)
    matrix *= random.choice([-1, 1], (5, 5)) if signed else 1
    assert jaxr0.spectral_radius(matrix) == near(np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
def test_derivatives_hold_for_a_cycle_with_repeated_minor_eigenvalues(sign):
    radius = lambda x: jaxr0.spectral_radius(jnp.zeros((4, 4)).at[0, 1].set(sign * x[0]).at[1, 0].set(x[1]))
    x = jnp.array([2.0, 3.0])
    np.testing.assert_allclose(jax.hessian(radius)(x), jax.hessian(lambda x: jnp.sqrt(x[0] * x[1]))(x), rtol=1e-9)


def test_bad_matrices_are_refused():
    with pytest.raises(ValueError, match=r"square matrix; got an array of shape \(2, 3\)"):
        jaxr0.spectral_radius(np.ones((2, 3)))
    with pytest.raises(ValueError, match="has a NaN"):
        jaxr0.spectral_radius(np.full((5, 5), np.nan))


def test_a_second_derivative_inside_a_scan_is_right_or_refused():
    radius = lambda x: jaxr0.spectral_radius(jnp.array([[0, x], [1, 0]]))
    scaled = lambda x: jax.lax.map(lambda factor: radius(factor * x), jnp.ones(1))[0]
    assert jax.grad(scaled)(4.0) == near(0.25)
    try:
        second = jax.hessian(scaled)(4.0)
    except RuntimeError as error:
        assert "inside lax.scan" in str(error)
    else:
        assert second == near(-1 / 32)
