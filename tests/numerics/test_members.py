"""A second search for the members of a batch that failed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pfjax.numerics.batches.members import retried
from pfjax.numerics.roots.newton import Root


def scaled_unless_converged(value, converged, scale):
    def search(operands):
        x = operands[0] * operands[1]
        return Root(x, jnp.zeros(()), jnp.int32(1), jnp.array(True))

    return retried(
        Root(value, jnp.zeros(()), jnp.int32(0), converged), ~converged, search, (value, scale)
    ).x


@pytest.mark.parametrize("share", [0.0, 0.6, 1.0])
def test_only_failures_are_replaced_in_nested_batches(share):
    random = np.random.default_rng(0)
    values, converged, scales = (
        random.random(19),
        random.random((2, 19)) < share,
        np.array([2.0, 3.0]),
    )
    batch = jax.vmap(jax.vmap(scaled_unless_converged, (0, 0, None)), (None, 0, 0))
    expected = np.where(converged, values, scales[:, None] * values)
    np.testing.assert_array_equal(jax.jit(batch)(values, converged, scales), expected)


def test_work_grows_with_the_failures_and_not_with_the_batch():
    searched = []

    def search(value):
        jax.debug.callback(searched.append, value)
        return Root(value, value, jnp.int32(1), jnp.array(True))

    def member(value):
        return retried(
            Root(value, value, jnp.int32(0), value != 5), value == 5, search, value
        ).steps

    steps = jax.block_until_ready(jax.jit(jax.vmap(member))(np.arange(1000.0)))
    jax.effects_barrier()
    assert np.flatnonzero(steps).tolist() == [5]
    assert 1 <= len(searched) <= 8
