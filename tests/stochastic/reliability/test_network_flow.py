import numpy as np
import pytest
from numpy.testing import assert_allclose

import pfjax as pf
from pfjax.io.reliability import rts79
from pfjax.stochastic.reliability import network_flows
from tests.reliability_examples import example, five_bus


@pytest.fixture(scope="module")
def flows():
    return network_flows(*five_bus((500, 550)))


def test_example_3_5(flows):
    known = example("ex3_5_network_flow")
    signs = [-1, -1, -1, -1, -1, 1, 1]  # the book's arcs run against the case's branches
    for bus, paths in known["printed"]["paths"].items():
        found = [
            {signs[arc] * way * (arc + 1) for arc, way in p} for p in flows.paths[int(bus) - 1]
        ]
        assert sorted(map(sorted, found)) == sorted(map(sorted, paths))
    survivable = [[arc + 1 for arc in each] for each in flows.survivable_outages]
    assert survivable == known["printed"]["survivable_outages"]
    assert len(flows.flows) == known["recomputed"]["integer_branch_flow_solutions"]
    outputs = 10 * flows.flows[:, 5:]
    ranges = np.column_stack([outputs.min(axis=0), outputs.max(axis=0)])
    assert_allclose(ranges, [known["recomputed"][name] for name in ("G1_range", "G2_range")])


def test_the_boundary_point_of_a_dispatch_is_near_its_dc_flow(flows):
    points = flows.boundary_points
    (point,) = points[np.isclose(points[:, 5], 4) & (points[:, :5] != 0).all(axis=1)]
    # Bus 2 has 2 pu to spare and bus 3 lacks 0.4; round the loop, Σ x·flow = 0.
    from_2_to_1 = (0.35 * 1.6 + 0.3 * 2) / (0.25 + 0.35 + 0.3)
    assert abs(point[0] + from_2_to_1) <= 0.05


@pytest.mark.parametrize("row", example("ex3_6_network_reliability")["R_D"])
def test_example_3_6(row):
    grid, outages = five_bus((500, 600), row["generators_firm"])
    grid = grid.with_loads(p=row["load_scale"] * np.asarray(grid.loads.p))
    rating = np.where(np.isin(np.arange(1, 6), row["removed_arcs"]), 0, np.inf)
    capacity = np.array(row["plant_cap_MW"]) / 100
    found = network_flows(grid, outages).reliability(rating=rating, capacity=capacity)
    assert found == pytest.approx(row["recomputed"], abs=1e-9)
    assert found == pytest.approx(row["printed"], abs=1e-6 if row["reproduces"] else 0.031)


def test_the_worth_of_each_branch(flows):
    base, *without = (row["recomputed"] for row in example("ex3_6_network_reliability")["R_D"][:4])
    assert_allclose(flows.tables()["branches"]["worth"], base - np.array([*without, 0, 0]))
    assert "10 paths, 717 feasible flows, reliability 0.870041" in flows.summary()


def test_too_much_to_list_is_refused():
    with pytest.raises(pf.CaseError, match="NETWORK_FLOW"):
        network_flows(*rts79()[:2])
    with pytest.raises(pf.CaseError, match="larger step_mw"):
        network_flows(*five_bus(), step_mw=0.01)
