"""A positive-sequence grid in three phases."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.api import ppoption, runpf

import pfjax as pf
from pfjax import threephase as tp
from pfjax.grid.elements import CapabilityCurves
from tests.pypower_case import pypower_case

BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))
seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module")
def grid():
    grid = pf.load("case14")
    return grid.with_branches(shift=np.where(np.arange(20) == 7, 0.05, 0))


def positive_sequence(grid):
    bus = runpf(pypower_case(grid), ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))[0]["bus"]
    return bus[:, 7] * np.exp(1j * np.radians(bus[:, 8]))


def voltages(grid):
    return np.asarray(tp.three_phase_power_flow(grid, tol=1e-11).v).reshape(-1, 3)


@settings(max_examples=4)
@given(seeds)
def test_balanced_data_give_the_positive_sequence_whatever_z0_is(grid, seed):
    z0 = np.random.default_rng(seed).uniform(0.1, 0.9, (20, 2)) @ [0.3, 1j]
    found = voltages(tp.to_three_phase(grid, z0=z0, b0=np.asarray(grid.branches.b)))
    np.testing.assert_allclose(found, np.outer(positive_sequence(grid), BALANCED), atol=1e-9)


@settings(max_examples=3)
@given(seeds)
def test_without_coupling_the_phases_are_independent(grid, seed):
    grid, rows = grid.with_branches(shift=0), grid.branches
    scale = np.random.default_rng(seed).uniform(0.7, 1.3, (len(grid.loads), 3))
    z = np.asarray(rows.r) + 1j * np.asarray(rows.x)
    three = tp.to_three_phase(grid, z0=z, b0=np.asarray(rows.b))
    p = np.asarray(grid.loads.p)[:, None] * scale
    alone = [positive_sequence(grid.with_loads(p=each)) for each in p.T]
    found = voltages(three.with_loads(p=p.ravel()))
    np.testing.assert_allclose(found, np.transpose(alone) * BALANCED, atol=1e-9)


def test_relabelling_the_phases_permutes_and_turns_the_result(grid):
    three = tp.to_three_phase(grid, z0=np.full(20, 0.5j), b0=np.zeros(20))
    p = np.asarray(three.loads.p).reshape(-1, 3) * [0.8, 1.0, 1.3]
    closed = np.ones((len(three.lines), 3), bool)
    closed[4, 0] = False

    def solved(turns):
        turned = three.with_lines(closed=np.roll(closed, turns, axis=1))
        return voltages(turned.with_loads(p=np.roll(p, turns, axis=1).ravel()))

    np.testing.assert_allclose(solved(1), np.roll(solved(0), 1, axis=1) * BALANCED[1], atol=1e-9)


def test_assumptions_are_stated(grid):
    notes = " ".join(tp.to_three_phase(grid).origin.notes)
    assert all(words in notes for words in ("Z0 = 3 Z1", "B0 = 0.6 B1", "each phase's voltage"))
    with pytest.raises(pf.CaseError, match="one for each of 20 branches"):
        tp.to_three_phase(grid, z0=[1j])
    with pytest.raises(TypeError, match="to_three_phase"):
        tp.three_phase_power_flow(grid)


def test_the_widened_grid_gives_its_balanced_flow_and_loadings(grid):
    """A unit of set output on a PV bus, open ends, a curve, and both kinds of rating."""
    row = np.arange(20)
    grid = grid.with_generators(holds_voltage=np.arange(5) != 2, q_max=np.full(5, 9.0), q_min=-9.0)
    grid = grid.with_branches(
        open_end=np.select([row == 4, row == 8], ["to", "from"], ""),
        closed=~np.isin(row, [4, 8]),
        rating=np.full(20, 0.7),
        rated_by_current=row % 2 == 1,
        current_scale_to=np.full(20, 1.1),
    )
    curve = {"generator": [1, 1], "p": [0.0, 1.0], "q_min": [-1.0, -1.0], "q_max": [0.3, 0.1]}
    grid = grid.replace(capability_curves=CapabilityCurves(**curve))
    found = tp.three_phase_power_flow(tp.to_three_phase(grid, q_limits=True), tol=1e-11)
    assert np.imag(found.regulating_generator_power[0]) == pytest.approx(0.3 - 0.2 * 0.4)
    fixed = grid.with_generators(
        holds_voltage=~np.isin(np.arange(5), [1, 2]),
        q=np.where(np.arange(5) == 1, 0.22, grid.generators.q),
    )
    balanced = pf.power_flow(fixed, tol=1e-11)
    np.testing.assert_allclose(found.v[:42:3], balanced.v, atol=1e-9)
    is_bank = np.isin(row, [7, 8, 9])
    for ours, rows in ((found.loading, ~is_bank), (found.bank_loading, is_bank)):
        closed = (np.asarray(grid.branches.closed) & (is_bank | (row % 2 == 1)))[rows]
        np.testing.assert_allclose(ours[closed], balanced.loading[rows][closed], atol=1e-8)
    assert len(found.tables()["nodes"]) == 42


def test_remote_regulation_keeps_the_balanced_voltages_and_warns(grid):
    grid = grid.with_generators(regulated_bus=[-1, -1, -1, 11, -1])
    with pytest.warns(pf.CaseWarning, match="generators at bus 6 regulate another bus"):
        three = tp.to_three_phase(grid)
    assert abs(voltages(three)[11, 0]) == pytest.approx(1.07, abs=1e-7)


def test_a_step_up_transformer_adds_to_a_machines_impedance(grid):
    grid = grid.with_generators(x_source=0.2, x_step_up=0.1, tap_step_up=1.05, base_mva=200.0)
    np.testing.assert_allclose(tp.to_three_phase(grid, machines=True).machines.x, 0.15 * 1.05**2)


def test_the_summary_names_generators_beyond_their_limits_and_missing_ratings(grid):
    grid = grid.with_generators(p_max=[2.0, 1, 1, 1, 1]).with_branches(rating=np.inf)
    found = tp.three_phase_power_flow(tp.to_three_phase(grid), tol=1e-11)
    assert "active power limits: bus 1" in str(found)
    assert "Loading     not checked" in str(found)
    beyond = found.tables()["sources"]["p_beyond_limit_kw"].sum()
    assert beyond == pytest.approx(1e5 * (float(pf.power_flow(grid).generator_p[0]) - 2), abs=0.1)
