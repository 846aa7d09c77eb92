"""The linear models of the bundled case against its simulation, and the command."""

import json

import jax
import numpy as np
import pytest
import scipy.signal

import pfjax as pf
from pfjax import dynamics as dy
from pfjax.stability import linearise, state_space
from tests.stability.book import assert_same_spectrum, complexes

GRID = pf.load("two_area")
MODELS = pf.load_models("two_area", GRID)
COMMAND = "modes", "two_area", "--dyr", "two_area"
SIGNALS = {
    "inputs": {"v_ref": 1, "pm": 2, "load": 0, "g": 8, "b": 7},
    "outputs": ["angle", "speed", "pe", "pm", "efd", "vm", "va", "p_from", "q_from"],
}


@pytest.fixture(scope="module")
def model():
    return state_space(GRID, MODELS, **SIGNALS)


def test_the_power_flow_is_kundurs():
    flow = pf.power_flow(GRID, tol=1e-10)
    np.testing.assert_allclose(100 * flow.generator_p, [700, 700, 719, 700], 0, 0.5)
    np.testing.assert_allclose(100 * flow.generator_q, [185, 235, 176, 202], 0, 0.5)


def test_four_machines_have_two_local_modes_and_one_between_the_areas():
    swing = pf.modes(GRID, MODELS).tables()["swing_modes"]
    assert swing["kind"].tolist() == ["inter-area", "local", "local"]
    assert swing["flag"].tolist() == ["poor", "", ""]
    groups = {frozenset(swing.iloc[0][side].split()) for side in ("group", "against")}
    assert groups == {frozenset("12"), frozenset("34")}


def test_the_state_space_has_the_state_matrix_and_names(model):
    tables, matrix = model.tables(), linearise(GRID, MODELS).state_matrix()
    assert tables["a"].index.tolist() == matrix.index.tolist()
    np.testing.assert_allclose(tables["a"], matrix, 1e-9, 1e-9)
    assert tables["b"].loc["SEXS of machine 1 at bus 2: efd"].iloc[0] == pytest.approx(200 / 0.01)
    assert model.input_names[2:4] == ("load 1 at bus 7: load", "bus 9: g")
    assert model.output_names[-1] == "branch 12 (10-11): q_from"
    assert "inputs: 5, outputs: 66" in repr(model)


def test_the_frequency_response_is_the_sum_of_the_modes_residues(model):
    found, s = pf.modes(GRID, MODELS), 2j * np.pi * np.array([0.3, 0.6, 2.0])[:, None, None]
    b, c = np.asarray(model.b), np.asarray(model.c)[4:8]  # speeds do not see the reference angle
    expected = 0
    for value, u, v in zip(found.eigenvalues, found.left, found.right, strict=True):
        residue = np.outer(c @ v, u @ b)
        expected += residue / (s - value) + (value.imag > 0) * residue.conj() / (s - value.conj())
    response = np.asarray(model.frequency_response([0.3, 0.6, 2.0]))
    np.testing.assert_allclose(response[:, 4:8], expected, 1e-6, 1e-10)


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ({"inputs": "speed"}, "Give any of v_ref"),
        ({"outputs": {"vm": [11]}}, "run from 0 to 10"),
        ({"outputs": []}, "no outputs"),
    ],
)
def test_bad_signals_are_refused(signals, message):
    with pytest.raises(pf.CaseError, match=message):
        state_space(GRID, MODELS, **signals)


def test_without_a_power_flow_the_state_space_is_nan():
    model = state_space(GRID.with_loads(p=5 * np.asarray(GRID.loads.p)), MODELS, **SIGNALS)
    assert not model.converged and np.isnan(model.a).all() and "no power flow" in repr(model)


@pytest.mark.slow
def test_a_simulation_departs_from_the_linear_model_quadratically(model):
    times, sizes = np.linspace(0, 3, 61), np.array([0.01, 0.2, 0.01, -0.3, 0.2])
    ends = GRID.branches.from_bus, GRID.branches.to_bus
    own, mutual = np.asarray(GRID.branches.admittances())[:, 0].T

    def outputs(scale):
        v_ref, pm, load, g, b = scale * sizes
        events = [
            dy.StepGenerator(1, 0.0, v_ref=v_ref),
            dy.StepGenerator(2, 0.0, pm=pm),
            dy.TripLoad(0, 0.0, share=-load),
            dy.SwitchShunt(8, 0.0, g=g),
            dy.SwitchShunt(7, 0.0, b=b),
        ]
        run = jax.tree.map(np.asarray, pf.simulate(GRID, MODELS, events, times=times, dt=1e-3))
        near, far = (run.v[:, end] for end in ends)
        power = near * np.conj(own * near + mutual * far)
        machines = run.angle, run.speed, run.pe, run.pm, run.efd
        return np.hstack([*machines, np.abs(run.v), np.angle(run.v), power.real, power.imag])

    _, linear, _ = scipy.signal.lsim(model.to_scipy(), np.tile(sizes, (len(times), 1)), times)
    steady, size = outputs(0.0), np.abs(linear).max(axis=0)
    errors = [np.abs((outputs(k) - steady - k * linear) / size).max() for k in (0.04, 0.02)]
    assert errors[1] / 0.02 < 0.02
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.slow
def test_a_batch_of_frequency_responses_has_gradients():
    def gain(k, loading):
        grid = GRID.with_loads(p=loading * GRID.loads.p)
        model = state_space(grid, MODELS.replace("SEXS", k=k), inputs={"b": 7}, outputs={"vm": 6})
        return abs(model.frequency_response(0.6)).sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(gain, (0, 1))))
    values, slopes = both(
        200 + np.array([0, 1, -1, 0, 0]) / 100, 1 + np.array([0, 0, 0, 1, -1]) / 1e6
    )
    differences = (values[1] - values[2]) / 0.02, (values[3] - values[4]) / 2e-6
    np.testing.assert_allclose([slope[0] for slope in slopes], differences, 1e-5)


@pytest.mark.slow
def test_devices_take_part_and_leave_the_reference_angle_free():
    link = {"xc": 0.03, "id_set": 0.5, "p_set": 1.0, "control": ["power", "angle"]}
    grid = GRID.add_devices(
        pf.devices.SVC(bus=7, vm_set=1.0, b_min=-2.0, b_max=2.0),
        pf.devices.TCSC(branch=0, control="reactance", x_set=-0.005),
        pf.devices.LCC(bus=[6, 8], dc_bus=[1, 2], inverter=[0, 1], **link),
        pf.devices.DCLines(from_dc_bus=[1], to_dc_bus=[2], r=0.01),
    )
    models = dy.with_device_models(grid, MODELS)
    found = pf.modes(grid, models)
    model = state_space(grid, models, outputs={"pe": 0, "p_from": 0}).to_scipy()
    assert found.reference_modes == 1 and len(found.spectrum()) > 36 + 4
    assert_same_spectrum(found.spectrum(), np.linalg.eigvals(model.A), 1e-7)
    # All of the first machine's power enters the branch that has the TCSC.
    np.testing.assert_allclose(model.C[0], model.C[1], 0, 1e-9)


def test_the_command_lists_all_eigenvalues_unless_asked_for_a_band(run_pfjax):
    status, text, _ = run_pfjax(*COMMAND, "--json")
    expected = np.linalg.eigvals(linearise(GRID, MODELS).state_matrix())
    assert status == 0 and json.loads(text)["stable"] is True
    assert_same_spectrum(complexes(json.loads(text)["eigenvalues"]), expected, 1e-8)
    status, text, _ = run_pfjax(*COMMAND, "--band", "0.5,0.7", "--json")
    inside = expected[np.abs(np.abs(expected.imag) / (2 * np.pi) - 0.6) < 0.1]
    assert_same_spectrum(complexes(json.loads(text)["eigenvalues"]), inside, 1e-8)


def test_the_command_reports_draws_and_saves(run_pfjax, tmp_path):
    status, text, _ = run_pfjax(*COMMAND, "--plot", tmp_path / "s.png", "--out", tmp_path / "out")
    assert status == 0 and "inter-area" in text and "aperiodic" in text
    assert "aperiodic" not in run_pfjax(*COMMAND, "--brief")[1]
    assert (tmp_path / "s.png").stat().st_size > 10_000
    assert "stabiliser_sites" in (tmp_path / "out" / "swing_modes.csv").read_text()


@pytest.mark.parametrize("band", ["2,1", "1", "a,b"])
def test_the_command_refuses_a_bad_band(run_pfjax, band):
    status, text, error = run_pfjax(*COMMAND, "--band", band)
    assert (status, text) == (2, "") and "band" in error
