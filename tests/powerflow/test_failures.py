"""Hard starts, islands, and failures that explain themselves."""

import numpy as np
import pytest

import pfjax as pf
from pfjax.grid.suspects import suspect_data
from tests.pypower_case import imbalance, pypower_flow

GRID = pf.load("case14")
Status = pf.PowerFlowStatus


def two_buses(p, q=0.0):
    """A source behind 0.5 pu. At unit power factor the nose is at 1 pu."""
    return pf.Grid(
        buses=pf.Buses(id=[10, 20], kind=[3, 1]),
        branches=pf.Branches(from_bus=[0], to_bus=[1], x=0.5),
        generators=pf.Generators(bus=[0]),
        loads=pf.Loads(bus=[1], p=p, q=q),
    )


@pytest.mark.parametrize("degrees", [20, 150])
def test_a_flat_start_allows_for_phase_shifts(degrees):
    # These three transformers cut the grid, so the shift turns one side and changes no flow.
    shifted = GRID.with_branches(shift=np.radians(degrees) * np.isin(np.arange(20), [7, 8, 9]))
    turn = np.exp(-1j * np.radians(degrees) * (np.arange(14) >= 5))
    for start in ("flat", None):
        np.testing.assert_allclose(
            pf.power_flow(shifted, start=start).v, pypower_flow(GRID)[0] * turn, atol=1e-7
        )


def test_a_low_voltage_root_is_flagged_and_the_default_start_avoids_it():
    grid = two_buses(0.6).with_buses(vm=[1, 0.3], va=[0, -1.2])
    low = pf.power_flow(grid, start=pf.Voltages(grid.buses.vm, grid.buses.va))
    assert low.status == Status.LOW_VOLTAGE and not low.converged
    assert low.vm[1] == pytest.approx(0.1**0.5)
    assert pf.power_flow(grid).vm[1] == pytest.approx(0.9**0.5)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nan_never_counts_as_converged(bad):
    for grid in (
        GRID.with_loads(q=bad),
        GRID.with_branches(r=bad),
        GRID.with_generators(vm_set=bad),
    ):
        found = pf.power_flow(grid)
        assert found.status == Status.DIVERGED and np.isnan(found.losses)


def test_a_zero_impedance_that_is_no_tie_is_named():
    with pytest.raises(pf.CaseError, match=r"branch 8 \(4-7\) has zero impedance"):
        GRID.with_branches(x=GRID.branches.x * (np.arange(20) != 7)).validate()


def test_an_island_without_a_source_is_dead_and_counted():
    grid = GRID.with_branches(closed=~np.isin(np.arange(20), [13, 16, 19]))
    found = pf.power_flow(grid)
    assert found.status == Status.ISLANDED and found.converged
    np.testing.assert_array_equal(grid.buses.id[~np.asarray(found.energised)], [8, 14])
    assert float(found.lost_load) == pytest.approx(0.149)
    kind = np.where(found.energised, grid.buses.kind, 4)
    live = np.asarray(found.energised)
    np.testing.assert_allclose(
        found.v[live], pypower_flow(grid.with_buses(kind=kind))[0][live], atol=1e-7
    )
    assert pf.explain(grid).dead_bus_ids == (8, 14)


def test_a_dead_slack_passes_to_a_pv_bus():
    grid = GRID.with_generators(in_service=np.arange(5) != 0)
    found = pf.power_flow(grid)
    np.testing.assert_allclose(found.v, pypower_flow(grid)[0], atol=1e-7)
    assert imbalance(grid, found) < 1e-8


@pytest.mark.kernel
def test_a_pivot_survives_a_change_of_role():
    # Between resistors the flat start has dP/dθ = 0, so only a 2 by 2 pivot exists.
    grid = two_buses(0.16).with_branches(r=1.0, x=0.0)
    assert pf.power_flow(grid).vm[1] == pytest.approx(0.8)


@pytest.mark.slow
def test_a_failure_says_how_far_the_load_is_beyond_the_nose():
    found = pf.explain(two_buses(1.25))
    assert found.status == Status.DIVERGED
    assert found.loadable_share == pytest.approx(0.8, abs=1e-7)
    assert found.worst_bus_ids == (20,)
    assert "25 MW short" in str(found) and "load 1 at bus 20 draws 125 MVA" in str(found)
    assert "A solution exists" in str(pf.explain(two_buses(0.99), max_steps=1))


def test_slips_in_the_data_are_named():
    assert suspect_data(GRID) == []
    grid = GRID.with_branches(
        x=GRID.branches.x.at[2].set(31), tap=GRID.branches.tap.at[7].set(9.78)
    )
    text = "\n".join(suspect_data(grid.with_generators(vm_set=[1, 1, 1, 1, 13.8])))
    for words in (
        "branch 3 (2-3) has an impedance",
        "branch 8 (4-7) has a tap",
        "generator 5 at bus 8",
    ):
        assert words in text
