"""A staged function is known by its operations, and holds its numbers as leaves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pfjax.numerics.staging import Staged

X = jax.ShapeDtypeStruct((2,), float)


def structure(function):
    return jax.tree.structure(Staged.of(function, X))


def with_rule(slope):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda x, t: (identity(x[0]), slope * t[0]))
    return identity


@pytest.mark.parametrize(
    "make",
    [
        lambda a: lambda x: a * x.sum(),
        lambda a: lambda x, weights=np.array([a, 1.0]): weights @ x,  # noqa: B008
        lambda a: lambda x: jnp.where(x > a, x, a),
        lambda a: lambda x: jax.nn.relu(x - a) ** 3 + jax.nn.softplus(a * x),
    ],
)
def test_new_values_keep_the_structure_and_change_the_result(make):
    assert structure(make(2)) == structure(make(3))
    x, run = np.array([1.0, 4.0]), jax.jit(Staged.__call__)
    for a in (2, 3):
        np.testing.assert_allclose(run(Staged.of(make(a), X), x), make(a)(x))


@pytest.mark.parametrize(
    "make",
    [
        lambda a: lambda x: x**a,
        lambda a: lambda x: jax.lax.cond(x[0] > 0, lambda: a * x, lambda: x),
        lambda a: jax.jit(lambda x: np.array([a, 1.0]) * x),
        lambda a: lambda x: (x - x[::-1]) if a == 2 else (x[::-1] - x),
        with_rule,
    ],
)
def test_other_code_has_another_structure(make):
    assert structure(make(2)) == structure(make(2))
    assert structure(make(2)) != structure(make(3))


def test_a_function_is_traced_afresh():
    settings = {"gain": 1.0}

    def scaled(x):
        return settings["gain"] * x

    for settings["gain"] in (1.0, 2.0):
        np.testing.assert_allclose(Staged.of(scaled, X)(np.ones(2)), settings["gain"])
