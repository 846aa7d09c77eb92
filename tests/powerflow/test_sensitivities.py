import numpy as np
import pytest

import pfjax as pf
from tests.pypower_case import pypower_flow

GRID = pf.load("case14")
STEP = 1e-5


def differences(changed, read):
    return (read(pypower_flow(changed(STEP))) - read(pypower_flow(changed(-STEP)))) / (2 * STEP)


def injecting(field, bus):
    loads = GRID.loads
    return lambda h: GRID.with_loads(**{field: getattr(loads, field) - h * (loads.bus == bus)})


def test_voltages_to_reactive_power_against_pypower():
    found = pf.sensitivity(GRID, "vm", "q")
    expected = differences(injecting("q", 13), lambda result: np.abs(result[0]))
    np.testing.assert_allclose(found.matrix[:, 13], expected, atol=1e-7)
    assert found.tables()["matrix"].loc[9, 14] == found.matrix[8, 13]


@pytest.mark.slow
def test_chosen_rows_and_columns_against_pypower():
    flows = pf.sensitivity(GRID, "p_from", "p", columns=[8])
    expected = differences(injecting("p", 8), lambda result: result[2][:, 13] / 100)
    np.testing.assert_allclose(flows.matrix[:, 0], expected, atol=1e-7)
    expected = differences(
        lambda h: GRID.with_branches(tap=GRID.branches.tap.at[7].add(h)),
        lambda result: result[2][:, [13, 15]].sum() / 100,
    )
    assert pf.sensitivity(GRID, "losses", "tap").matrix[0, 7] == pytest.approx(expected, abs=1e-7)


def test_an_unknown_name_lists_the_known():
    with pytest.raises(pf.CaseError, match="Give one of vm, va"):
        pf.sensitivity(GRID, "voltage", "q")
