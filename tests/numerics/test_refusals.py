import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pfjax.numerics.refusals import first_order_only, lacking_derivative, refuse_derivative


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_search_refuses_only_the_derivatives_that_pass_through_it(derivative):
    @jax.jit
    def search(x, y):
        return refuse_derivative({"x": x, "words": None}, "The search")["x"] * y

    assert derivative(search, 1)(2.0, 3.0) == 2
    with pytest.raises(NotImplementedError, match="The search has no derivative"):
        derivative(search, 0)(2.0, 3.0)


@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_a_second_derivative_is_refused(inner, outer):
    cube = jax.jit(lambda x: first_order_only(x**3, "The cube"))
    np.testing.assert_allclose(jax.vmap(inner(cube))(jnp.array([1.0, 2.0])), [3, 12])
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        outer(inner(cube))(2.0)


def test_a_part_without_a_derivative_leaves_the_others_theirs():
    @jax.jit
    def both(x):
        return x**2, lacking_derivative(jax.lax.stop_gradient(x) * jnp.ones(2), x**2, "The curve")

    np.testing.assert_allclose(jax.vmap(jax.grad(lambda x: both(x)[0]))(jnp.ones(2)), 2)
    slope, unknown = jax.jacfwd(both)(3.0)
    assert slope == 6 and np.isnan(unknown).all()
    with pytest.raises(NotImplementedError, match="The curve has no derivative"):
        jax.grad(lambda x: both(x)[1].sum())(3.0)
