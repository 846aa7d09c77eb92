"""The three systems of the energy function's reference values, for tests and benchmarks."""

import functools
import json
from pathlib import Path

import numpy as np

import pfjax as pf

DATA = Path(__file__).parent / "data" / "energy"
CASES = {"wscc9": DATA.parent / "dynamics/wscc9.m", "ne39": "case39", "ieee50": DATA / "ieee50.m"}


@functools.cache
def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


@functools.cache
def system(name):
    """The grid and its machines."""
    grid, data = pf.load(CASES[name]), reference("machines")[name]
    grid = grid.with_generators(base_mva=np.full(len(grid.generators), 100.0))
    rows = np.arange(len(grid.generators))
    return grid, pf.dynamics.GENCLS(generator=rows, h=data["H"], xd1=data["xd"])


def faults(name):
    """Each fault's inputs and expected values, by its id."""
    data = reference(f"{name}_faults")
    values = data["recomputed"]["faults"]
    return {each["id"]: each | values[each["id"]] for each in data["inputs"]["faults"]}


def arguments(name, fault):
    """The leading and the named arguments of a study of this fault."""
    grid, models = system(name)
    opened = [row - 1 for row in fault["trip_rows"]]
    options = {"open_branches": opened, "clearing_s": fault["t_clear"]}
    return (grid, models, grid.bus_index(fault["fault_bus"])), options


def columns(name):
    """The buses and the named arguments of a screen of all its faults."""
    each = faults(name).values()
    return system(name)[0].bus_index([fault["fault_bus"] for fault in each]), {
        "open_branches": [(fault["trip_rows"] or [0])[0] - 1 for fault in each],
        "clearing_s": [fault["t_clear"] for fault in each],
    }


def units_at(name, buses):
    """The positions of the generators at these bus ids."""
    return np.flatnonzero(np.isin(reference("machines")[name]["bus"], buses))


def assert_matches(name, found, expected):
    """An `EnergyMargin` against those values that `expected` has, to the files' tolerances."""
    tolerance = reference("wscc9_faults")["tolerance"]
    energies = {
        "positional": found.positional,
        "magnetic_dissipated": found.magnetic,
        "potential": found.potential,
        "ke_total": found.total_kinetic,
        "ke_corrected": found.kinetic,
        "margin": found.margin,
    }
    angles = {
        "sep_deg": found.sep.angle,
        "uep_deg": found.uep.angle,
        "theta_clear_deg": found.clearing_angle,
    }
    groups = {
        "energies": energies,
        "angles_deg": {key: np.degrees(angle) for key, angle in angles.items()},
        "omega": {"omega_clear": found.clearing_speed},
        "cct_direct_s": {"cct_direct": found.cct_s},
        "cct_pebs_s": {"cct_pebs": found.exit_cct_s},
        "exit_time_s": {"exit_time": found.exit_s},
    }
    compared = [(g, key) for g, values in groups.items() for key in values if key in expected]
    assert compared
    for group, key in compared:
        np.testing.assert_allclose(
            groups[group][key], expected[key], 0, tolerance[group], False, key
        )
    if "mode" in expected:
        assert np.flatnonzero(found.mode).tolist() == units_at(name, expected["mode"]).tolist()
        np.testing.assert_allclose(found.normalised_margin, expected["normalised_margin"], 1e-3)
    if "v_min_at_uep" in expected:
        np.testing.assert_allclose(np.abs(found.uep.v).min(), expected["v_min_at_uep"], 1e-5)
