"""Whole systems beside PSS/E, ANDES and the frequency power flow."""

import importlib.util
import warnings
from pathlib import Path

import numpy as np
import pytest

import pfjax as pf
from pfjax import dynamics as dy
from pfjax.io.dynamics import load_models
from tests.dynamics_examples import DATA, reference, sheet

pytestmark = pytest.mark.slow


def test_the_traces_of_psse(public_data):
    folder = public_data / "dyr"
    grid = pf.load(folder / "sexs/ThreeBusMulti.raw")
    excited = load_models(folder / "sexs/ThreeBus_SEXS.dyr", grid)
    # An exciter that never moves makes the case without one the same program.
    plain = load_models(folder / "genrou/ThreeBus_GENROU.dyr", grid).plus(
        excited["SEXS"].replace(te=1e12)
    )

    def error(models, name, column, of):
        run = pf.simulate(grid, models, dy.OpenBranch(0, 1.0), until=20.0)
        trace = np.loadtxt(folder / name, delimiter=",")
        trace = trace[np.abs(trace[:, 0] - 1) > 0.011]
        return np.abs(np.interp(trace[:, 0], run.time, of(run)) - trace[:, column]).max()

    errors = (
        error(plain, "genrou/TEST_GENROU.csv", 1, lambda run: np.degrees(run.angle)[:, 1]),
        error(excited, "sexs/SEXS_RESULTS.csv", 1, lambda run: np.abs(np.asarray(run.v))[:, 1]),
        error(excited, "sexs/SEXS_RESULTS.csv", 6, lambda run: np.asarray(run.efd)[:, 1]),
    )
    print(errors)
    np.testing.assert_array_less(errors, [0.5, 1e-3, 5e-3])


def test_ieee14_swings_as_in_andes():
    if (spec := importlib.util.find_spec("andes")) is None:
        pytest.skip("the case ships with ANDES")
    traces, folder = reference("andes"), Path(spec.origin).parent / "cases"
    case, fault = traces["ieee14"], traces["fault"]
    grid = pf.load(folder / case["raw"])
    with warnings.catch_warnings(action="ignore", category=pf.CaseWarning):
        models = load_models(folder / case["dyr"], grid)
    event = dy.Fault(grid.bus_index(case["bus_id"]), fault["on"], fault["off"], x=fault["x"])
    run = pf.simulate(grid, models, event, times=traces["time_s"])
    error = np.degrees(run.angle) - case["angle_deg"]
    assert np.abs(error - error[:, :1]).max() < 0.1


def test_twenty_minutes_end_at_the_frequency_power_flow():
    grid, both, thesis = pf.load(DATA.parent / "yan4.m"), [0, 1], reference("yan4_dynamics")
    boiler = sheet("TGOV5", both, k=30.0, lmax=0.85)
    models = sheet("GENROU", both), sheet("SEXS", both), boiler
    run = pf.simulate(
        grid, models, dy.TripGenerator(1, 0.0), until=1200.0, save_every=0.5, step_error=1e-6
    )
    print(run, run.factorisations)
    at, expected = 2 * np.array(thesis["seconds"]), thesis["runs"]["sexs_tgov5"]
    hz, vm = np.asarray(run.frequency_hz), np.abs(np.asarray(run.v))
    np.testing.assert_allclose(hz[at.astype(int)], expected["f_hz"], rtol=0, atol=1e-3)
    np.testing.assert_allclose(vm[at.astype(int), 0], expected["vt"], rtol=0, atol=1e-3)
    assert run.stable and run.steps < 5000

    before = pf.power_flow(grid, tol=1e-10)
    after = grid.with_generators(in_service=[True, False], p=[0.85, 0], vm_set=vm[-1, 0])
    ratio = np.asarray(before.vm)[grid.loads.bus] ** -2
    p, q = np.asarray(grid.loads.p) * ratio, np.asarray(grid.loads.q) * ratio
    after = after.with_loads(p=p, q=q, p_impedance=1.0, q_impedance=1.0)
    steady = pf.frequency_power_flow(after, droop=1 / 30)
    assert hz[-1] == pytest.approx(float(steady.frequency_hz), abs=5e-3)
    np.testing.assert_allclose(vm[-1], steady.flow.vm, atol=1e-4)
