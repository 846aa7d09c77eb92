import numpy as np
import pytest
from numpy.testing import assert_allclose

import pfjax as pf
from pfjax.stochastic.reliability import Enumeration, FlowModel, Outages, adequacy
from tests.reliability_examples import example, five_bus

pytestmark = pytest.mark.slow


def test_network_flow_gives_the_reliability_of_example_3_6():
    result = adequacy(*five_bus(), sampler=Enumeration(), model=FlowModel.NETWORK_FLOW)
    known = example("ex3_6_network_reliability")["R_D"][0]["recomputed"]
    assert (1 - result.lolp.value, result.failed) == (pytest.approx(known, abs=1e-9), 0)


def test_failed_solves_are_counted():
    grid, outages = five_bus()
    # This shift overloads the loop whatever the dispatch, unless one of its three lines is out.
    result = adequacy(
        grid.with_branches(shift=[3, 0, 0, 0, 0]),
        outages,
        sampler=Enumeration(),
        model=FlowModel.DC,
    )
    assert (result.samples, result.failed) == (960, 960 / 8)
    assert "120 states had no solution" in result.summary()


def test_the_ac_check_against_a_two_bus_closed_form():
    # Both circuits give the load 0.949 pu. The first alone gives 0.847 pu and carries 1.42 pu;
    # the second alone has no solution.
    grid = pf.Grid(
        pf.Buses(id=[1, 2], kind=[3, 1]),
        pf.Branches(from_bus=[0, 0], to_bus=[1, 1], x=[0.375, 0.75], rating=[1.3, 1.3]),
        pf.Generators(bus=[0], p_max=2),
        pf.Loads(bus=[1], p=1.2),
    )
    result = adequacy(grid, Outages(0, [0.1, 0.2]), sampler=Enumeration(), ac_check=True)
    only_first, only_second, neither = 0.9 * 0.2, 0.1 * 0.8, 0.1 * 0.2
    violation = only_first + only_second
    known = [only_second, only_first, only_first, violation, violation + neither]
    assert_allclose(np.array(result.ac)[:, 0], known)
    assert result.lolp.value == pytest.approx(neither)
