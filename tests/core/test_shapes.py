"""The shapes in annotations are checked while the tests run."""

import importlib.util

import jax
import jax.numpy as jnp
import pytest
from jaxtyping import TypeCheckError

from jaxr0._core.linalg import invert_m_matrix
from tests.shapes import CHECKED

pytest.importorskip("beartype")


def test_a_wrong_shape_is_caught_while_tracing():
    assert jax.eval_shape(invert_m_matrix, jnp.eye(2)).shape == (2, 2)
    with pytest.raises(TypeCheckError, match="invert_m_matrix"):
        jax.eval_shape(invert_m_matrix, jnp.ones((2, 3)))


@pytest.mark.parametrize("name", CHECKED)
def test_every_listed_module_exists_and_is_loaded_with_its_checks(name):
    assert type(importlib.util.find_spec(name).loader).__module__.startswith("jaxtyping")
