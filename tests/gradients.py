"""Derivatives against central differences."""

import jax
import numpy as np


def check_gradient(function, x, *, step=1e-5, rtol=1e-5, directions=2):
    """Check reverse mode along random directions of a pytree, with one compiled program."""
    both = jax.jit(jax.value_and_grad(function))
    x = jax.tree.map(lambda leaf: np.asarray(leaf, float), x)
    gradient, random = both(x)[1], np.random.default_rng(0)
    for _ in range(directions):
        along = jax.tree.map(lambda leaf: random.standard_normal(leaf.shape), x)
        up, down = (
            both(jax.tree.map(lambda a, b, h=h: a + h * b, x, along))[0] for h in (step, -step)
        )
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, along)))
        assert abs(slope) > 0
        np.testing.assert_allclose(slope, (up - down) / (2 * step), rtol=rtol)
    return gradient
