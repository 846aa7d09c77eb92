import numpy as np
import pytest

import pfjax as pf
from pfjax import textbook as tb
from tests.network_examples import Example, to_complex

Z = 0.02 + 0.3j


def test_example_1_1_from_the_grid_and_by_editing():
    example = Example("ex1_1_ybus")
    example.check(Y=tb.admittance_matrix(example.grid()).todense())
    y = np.zeros((0, 0))
    for i, j, z, ratio in Example("ex1_9_zbus_by_addition").inputs["sequence_i_j_z_K"]:
        y = tb.add_node(y) if max(i, j) > y.shape[0] else y
        y = tb.add_branch(y, i - 1, j - 1, to_complex(z), ratio)
    example.check(Y=y.todense())


def test_an_edited_matrix_equals_a_rebuilt_one():
    grid, ratio = Example("ex1_1_ybus").grid(), 0.97 * np.exp(0.1j)
    y = tb.add_branch(tb.admittance_matrix(grid), 0, 2, -(0.1 + 0.35j))
    y = tb.add_branch(tb.add_branch(y, 3, 1, -0.015j, 1.05), 3, 1, 0.015j, ratio)
    rebuilt = grid.with_branches(
        closed=[1, 0, 1, 1, 1], tap=[1, 1, 1, 0.97, 1.05], shift=[0, 0, 0, 0.1, 0]
    )
    np.testing.assert_allclose(y.todense(), tb.admittance_matrix(rebuilt).todense(), atol=1e-12)


def test_the_phase_shifter_and_the_pi_circuit():
    k = 1.05 * np.exp(0.2j)
    stamp = np.array([[1, -1 / k], [-1 / k.conjugate(), 1 / abs(k) ** 2]]) / Z
    np.testing.assert_allclose(tb.branch_stamp(Z, k), stamp)
    k = tb.per_unit_ratio(121 / 10.5, base_i=10.5, base_j=110)
    assert k == pytest.approx(1.1)
    circuit = np.array([1 / k, (k - 1) / k, (1 - k) / k**2]) / Z
    np.testing.assert_allclose(tb.transformer_pi(Z, k), circuit)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tb.transformer_pi(Z, 1j), "no π circuit"),
        (lambda: tb.branch_stamp(0), "no admittance"),
        (lambda: tb.add_branch(np.eye(2), 0, 2, Z), "no node 2"),
    ],
)
def test_bad_branches_are_refused(call, message):
    with pytest.raises(pf.CaseError, match=message):
        call()
