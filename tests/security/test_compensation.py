import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import pfjax as pf
from pfjax.grid.admittance import admittance_matrix
from pfjax.security import compensate
from tests.network_examples import Example, to_complex

EXAMPLE = Example("compensation")
CHANGES = EXAMPLE.inputs["changes"]
CURRENTS = to_complex(EXAMPLE.inputs["I"])
M = np.transpose([change["vector"] for change in CHANGES.values()])
C = 1 / to_complex([change["Z_ij"] for change in CHANGES.values()])


@pytest.fixture(scope="module")
def y():
    return admittance_matrix(EXAMPLE.grid())


def test_each_change_and_all_three(y):
    factors = pf.sparse.factor(y)
    for name, m, c in zip(CHANGES, M.T, C, strict=True):
        expected = {key: to_complex(value) for key, value in EXAMPLE.recomputed[name].items()}
        v = np.asarray(compensate(factors, m, c).solve(CURRENTS))
        np.testing.assert_allclose(v, expected["V"], atol=1e-9)
        assert -c * m @ v == pytest.approx(expected["I_ij"], abs=1e-9)
    EXAMPLE.check(all_three=compensate(factors, M, C).solve(CURRENTS))


def test_a_singular_block_takes_out_a_line_with_its_charging(y):
    grid = EXAMPLE.grid()
    after = admittance_matrix(grid.with_branches(closed=[0, 1, 1, 1, 1])).todense()
    c = np.pad(-np.asarray(grid.branches.admittances())[0], (0, 1))
    found = compensate(pf.sparse.factor(y), np.eye(5)[:, :3], c).solve(CURRENTS)
    np.testing.assert_allclose(found, np.linalg.solve(after, CURRENTS), atol=1e-10)


def test_cutting_a_bus_off_is_flagged(y):
    changed = compensate(pf.sparse.factor(y), M[:, 2], -C[2])
    assert not changed.ok and np.isnan(changed.solve(CURRENTS)).all()
    with pytest.raises(pf.CaseError, match="one row for each column"):
        compensate(pf.sparse.factor(y), M, C[:2])


@pytest.mark.slow
def test_a_singular_member_leaves_the_gradient_of_the_others(y):
    @jax.jit
    def total(x):
        grid = EXAMPLE.grid().with_branches(x=jnp.append(x, jnp.array([0.015, 0.03])))
        factors = pf.sparse.factor(admittance_matrix(grid))
        each = jax.vmap(lambda c: compensate(factors, M[:, 2], c).solve(CURRENTS).real)
        return jnp.nansum(each(jnp.array([C[2], -C[2]])) ** 2)

    check_grads(total, (np.array([0.25, 0.35, 0.3]),), order=1, eps=1e-6, modes=["rev"])
