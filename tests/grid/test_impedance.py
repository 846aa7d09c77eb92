import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import pfjax as pf
from pfjax.grid.admittance import admittance_matrix
from pfjax.grid.impedance import impedance_columns, kron_reduce, pair_impedance
from tests.network_examples import Example

EXAMPLE = Example("ex1_8_zbus_by_solves")
GRID = EXAMPLE.grid()


def test_example_1_8():
    y = admittance_matrix(GRID)
    EXAMPLE.check(Z=impedance_columns(y, range(5)), Z_pair_12_12=pair_impedance(y, (0, 1)))
    EXAMPLE.check(Z_pair_23_12=pair_impedance(y, (0, 1), across=(1, 2)))


def test_a_real_case_with_phase_shifters_and_a_bus_out_of_service():
    grid, kept = pf.load("case89pegase"), [60, 2, 31]
    y = admittance_matrix(grid.with_buses(kind=np.append(grid.buses.kind[:88], 4)))
    z = np.linalg.inv(np.asarray(y.todense())[:88, :88])
    columns = np.asarray(impedance_columns(y, [60, 2, 88]))
    np.testing.assert_allclose(columns[:88, :2], z[:, kept[:2]], atol=1e-10)
    assert not columns[88, :2].any() and np.isnan(columns[:, 2]).all()
    reduced = kron_reduce(y, kept)
    np.testing.assert_allclose(np.linalg.inv(reduced), z[np.ix_(kept, kept)], atol=1e-10)


def test_with_no_path_to_ground_there_is_no_z_but_a_reduction():
    y = admittance_matrix(GRID.with_branches(b=0, tap=1))
    assert np.isnan(impedance_columns(y, range(5))).all()
    z = 0.045j + 1 / (1 / (0.08 + 0.3j) + 1 / (0.14 + 0.6j))
    np.testing.assert_allclose(kron_reduce(y, [3, 4]), np.array([[1, -1], [-1, 1]]) / z)


@pytest.mark.slow
def test_batches_and_gradients():
    @jax.jit
    def parts(x):
        y = admittance_matrix(GRID.with_branches(x=x))
        return kron_reduce(y, [3, 4]) + pair_impedance(y, (0, 1))

    batch = GRID.branches.x * np.array([[1.0], [1.3]])
    np.testing.assert_allclose(jax.vmap(parts)(batch), [parts(x) for x in batch])
    check_grads(parts, (GRID.branches.x,), order=1, eps=1e-6, modes=["rev"])


@pytest.mark.parametrize(
    ("kept", "message"),
    [([1, 1], "twice"), ([5], "from 0 to 4"), ([-1], "from 0 to 4"), ([0.5], "whole numbers")],
)
def test_bad_buses_are_refused(kept, message):
    with pytest.raises(pf.CaseError, match=message):
        kron_reduce(admittance_matrix(GRID), kept)
