"""A positive-sequence grid in three phases."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.api import ppoption, runpf

import pfjax as pf
from pfjax import threephase as tp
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
