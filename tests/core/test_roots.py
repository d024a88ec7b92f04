"""The scalar root finder, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxr0._core.roots import falling_root

ROOTS = np.array([0, 1e-9, -0.3, 1, 7.7, -41, 600])
SHAPES = {
    "a line": lambda x: -x,
    "flat on one side": lambda x: jnp.expm1(-x),
    "a kink": lambda x: jnp.maximum(-1e-3 * x, -50 * x),
    "a jump": lambda x: jnp.where(x < 0, 1.0, -1.0),
}


def from_zero(function):
    return falling_root(function, jnp.zeros(()), jnp.ones(()))


@pytest.mark.parametrize("name", SHAPES)
def test_each_row_finds_its_root(name):
    found = jax.vmap(lambda root: from_zero(lambda x: SHAPES[name](x - root)))(ROOTS)
    np.testing.assert_allclose(found, ROOTS, rtol=1e-12, atol=1e-10)


def test_the_search_backs_away_from_points_with_no_value():
    assert from_zero(lambda x: jnp.log(5.5 - x) + 2) == pytest.approx(5.5 - np.exp(-2), rel=1e-12)


def test_a_row_with_no_root_alone_is_nan():
    found = jax.vmap(lambda floor: from_zero(lambda x: jnp.exp(-x) + floor))(jnp.array([-0.5, 0.5, jnp.nan]))
    np.testing.assert_allclose(found, [np.log(2), np.nan, np.nan], rtol=1e-12)


def test_derivatives_come_from_the_equation():
    cube_root = lambda a: from_zero(lambda x: a - x**3)
    assert jax.jit(jax.hessian(cube_root))(8.0) == pytest.approx(-2 / 9 * 8 ** (-5 / 3), rel=1e-10)
