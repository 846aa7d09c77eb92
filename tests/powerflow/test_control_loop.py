"""The loop in which controls act, on a counter that runs into a cycle or comes to rest."""

import jax
import jax.numpy as jnp
import numpy as np

from pfjax.network.control_loop import Reaction, settle
from pfjax.numerics.roots.newton import Root


def test_a_cycle_of_any_length_ends_unsettled_within_three_times_its_first_return():
    def run(lead, period):
        def solve(x, mode):
            return Root(x, x, jnp.int32(1), jnp.array(True))

        def react(root, mode, *_):
            following = jnp.where(mode + 1 == lead + period, lead, mode + 1)
            return Reaction(root.x, following, following == mode)

        root, _, settled = settle(solve, react, jnp.zeros(1), jnp.int32(0), 1000)
        return root.steps, settled

    lead, period = np.mgrid[0:20, 1:12].reshape(2, -1).astype(np.int32)
    rounds, settled = jax.jit(jax.vmap(run))(lead, period)
    np.testing.assert_array_equal(settled, period == 1)
    assert (rounds >= lead + period).all() and (rounds <= 3 * (lead + period)).all()
