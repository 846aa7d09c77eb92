"""Random networks give pandapower's own voltages, flows, loadings, outages and dispatch."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pfjax as pf

pp = pytest.importorskip("pandapower")

from tests.io.pandapower_nets import voltages  # noqa: E402
from tests.io.pandapower_random import for_dispatch, for_power_flow, with_piecewise_costs  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::pfjax.CaseWarning")
RATED = ("line", "trafo", "trafo3w")


def runpp(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-10, max_iteration=30)


def rows_of(grid, kind, index):
    return np.flatnonzero(grid.branches.name == f"{kind} {index}")


def loadings(net, grid):
    """pandapower's loading of each element that carries power through, and our rows of it."""
    for kind in RATED:
        for index, percent in net[f"res_{kind}"].loading_percent.items():
            if np.all(grid.branches.closed[rows := rows_of(grid, kind, index)]):
                yield rows, percent / 100


@pytest.mark.parametrize("seed", range(4))
def test_power_flow(seed):
    net = for_power_flow(seed)
    grid = pf.load(net)
    flow = pf.power_flow(grid, tol=1e-11)
    runpp(net)
    v = voltages(net, grid)
    assert flow.energised.tolist() == np.isfinite(v).tolist()
    assert_allclose(flow.v, np.nan_to_num(v), atol=1e-9)
    for rows, expected in loadings(net, grid):
        assert_allclose(np.asarray(flow.loading)[rows].max(), expected, atol=1e-8)
    closed = np.asarray(grid.branches.closed)[: len(net.line)]
    sent = (net.res_line.p_from_mw + 1j * net.res_line.q_from_mvar)[closed]
    ours = np.asarray(flow.p_from + 1j * flow.q_from)[: len(closed)]
    assert_allclose(ours[closed] * net.sn_mva, sent, atol=1e-7)
    assert_allclose(flow.generator_p[0] * net.sn_mva, net.res_ext_grid.p_mw[0], atol=1e-7)


def switch_off(net, name):
    kind, index = name.split()
    net[kind].loc[int(index), "closed" if kind == "switch" else "in_service"] = False


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_outages(seed):
    net = for_power_flow(seed)
    net.impedance[["sn_mva", "rft_pu", "xft_pu", "rtf_pu", "xtf_pu"]] *= 100  # never the worst
    net.load.loc[2, net.load.filter(like="const_").columns] = 0.0  # its switch would change them
    grid = pf.load(net)
    found = pf.contingency_analysis(grid, tol=1e-11)
    names = grid.branches.name[np.asarray(found.outages.branches)[:, 0]].tolist()
    assert [name for name in names if "3w" in name or "ward" in name] == ["trafo3w 0", "trafo3w 1"]
    for at, name in enumerate(names):
        after = copy.deepcopy(net)
        switch_off(after, name)
        runpp(after)
        vm = np.abs(voltages(after, grid))
        assert found.converged[at], name
        is_split = after.res_bus.vm_pu.isna().sum() > 1
        assert (found.status[at] == pf.PowerFlowStatus.ISLANDED) == is_split, name
        assert_allclose(found.vm_min[at], vm[found.vm_min_bus[at]], atol=1e-8, err_msg=name)
        assert found.vm_min[at] < after.res_bus.vm_pu.min() + 1e-8, name
        worst = max(after[f"res_{kind}"].loading_percent.max() for kind in RATED) / 100
        assert_allclose(found.worst_loading[at], worst, atol=1e-7, err_msg=name)


def dispatch(net, grid):
    """What pandapower's OPF asks of each generator row, in MW."""
    outputs = []
    for kind, index in (name.split() for name in grid.generators.name):
        p = net[f"res_{kind}"].p_mw[int(index)]
        stored = net.load.p_mw[int(index)] * net.load.scaling[int(index)] if kind == "load" else 0
        outputs.append({"xward": 0, "storage": -p, "load": stored - p}.get(kind, p))
    return outputs


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("dc", "piecewise"), [(True, False), (True, True), (False, False)])
def test_optimal_power_flow(seed, dc, piecewise):
    net = with_piecewise_costs(for_dispatch(seed), seed) if piecewise else for_dispatch(seed)
    grid = pf.load(net)
    best = pf.optimal_power_flow(grid, dc=dc)
    tight = {f"PDIPM_{name}TOL": 1e-9 for name in ("GRAD", "COMP", "COST")}
    if dc:
        pp.rundcopp(net, switch_rx_ratio=2, **tight)
    else:
        pp.runopp(net, numba=False, **tight)
    assert_allclose(best.objective, net.res_cost, atol=1e-3)
    assert_allclose(best.generator_p * net.sn_mva, dispatch(net, grid), atol=1e-3)
