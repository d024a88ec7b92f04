import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxr0._core.checks import Check, Status, Verdict
from jaxr0._core.undefined import undefined_derivative

X = jnp.array([1.0, 2.0, 3.0])


def plain(x, scale=1.0):
    return scale * x[0] ** 2 * x[1] * x[2] ** 3


def marking(order):
    @jax.jit
    def compute(x, scale):
        marked = (x == 2, False)
        value, warning = undefined_derivative(plain(x, scale), (x, scale), marked, "No slope at $0.", 2, order=order)
        return value, Verdict([warning])

    def verb(x, scale=1.0):
        value, verdict = compute(x, scale)
        verdict.throw()
        return verdict.mask(value)

    return verb


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_only_the_marked_element_has_no_derivative(derivative):
    verb = marking(1)
    with pytest.warns(UserWarning, match="No slope at 2"):
        np.testing.assert_array_equal(derivative(verb)(X), [108, np.nan, 54])
    with warnings.catch_warnings(action="error"):
        assert verb(X) == derivative(verb, 1)(X, 1.0) == 54
        rows = jax.vmap(derivative(verb))(jnp.stack([X, X + 2]))
    np.testing.assert_array_equal(rows, [[108, np.nan, 54], jax.grad(plain)(X + 2)])


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_lose_the_marked_row_and_column(outer, inner):
    with pytest.warns(UserWarning, match="No slope"):
        found = outer(inner(marking(1)))(X)
    assert np.isnan(found[1]).all() and np.isnan(found[:, 1]).all()
    np.testing.assert_allclose(found[::2, ::2], jax.hessian(plain)(X)[::2, ::2])


def test_a_mark_of_second_order_leaves_the_gradient():
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(jax.grad(marking(2))(X), [108, 27, 54])
    with pytest.warns(UserWarning, match="No slope"):
        found = jax.hessian(marking(2))(X)
    assert np.isnan(found[1, 1])
    np.testing.assert_allclose(found[::2, ::2], jax.hessian(plain)(X)[::2, ::2])


def test_a_message_loses_its_padding_and_nothing_else():
    check = Check(True, Status.INVALID_PARAMETER, "adults, infants: $*; $2", jnp.array([1.5, 2, jnp.inf]))
    with pytest.raises(ValueError, match=r"^adults, infants: 1\.5, 2; inf$"):
        Verdict([check]).throw()
