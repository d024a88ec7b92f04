import jax
import jax.numpy as jnp
import numpy as np

from jaxr0._core.batching import batch_max, in_blocks, in_one_loop, skip_for


def test_one_loop_changes_no_value_and_no_derivative():
    x = jnp.array([0.3, -1e300, 1e-300, jnp.inf, jnp.nan])
    parts = lambda x: (x, 3 * x, jnp.ones(()), x * jnp.ones(2))
    jax.tree.map(np.testing.assert_array_equal, jax.vmap(lambda x: in_one_loop(parts(x)))(x), jax.vmap(parts)(x))
    assert jax.vmap(jax.grad(lambda x: in_one_loop(parts(x))[1]))(x[:2]).tolist() == [3, 3]


def test_blocks_keep_the_order_of_rows_and_share_only_among_themselves():
    work = lambda row, shared: (row + shared, batch_max(row) + 0 * row)
    own, largest = jax.vmap(lambda row: in_blocks(work, 3, row, 10))(jnp.arange(7))
    assert own.tolist() == list(range(10, 17)) and largest.tolist() == [2, 2, 2, 5, 5, 5, 6]


def test_work_that_rows_share_is_skipped_only_if_every_row_would_skip_it():
    shared = jax.vmap(lambda skip: skip_for(skip, jnp.ones(2)))
    assert shared(jnp.array([True, False])).tolist() == [False, False]
    assert shared(jnp.array([True, True])).tolist() == [True, True]
    assert jax.vmap(skip_for)(jnp.array([True, False]), jnp.ones(2)).tolist() == [True, False]
