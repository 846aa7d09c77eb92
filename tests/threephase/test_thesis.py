"""The worked examples of Angeles-Camacho's thesis, and what must hold of any converter."""

import copy

import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax import threephase as tp
from tests.gradients import check_gradient
from tests.threephase.cases import DATA, example, islands, phasor, with_device

NAMES = ["balanced", "unbalanced", "statcom", "statcom_limit", "sssc", "sssc_no_storage", "upfc"]
NAMES += ["hvdc_back_to_back", "hvdc_point_to_point"]
EXAMPLES = {name: example(f"five_bus_{name}") for name in NAMES}


@pytest.fixture(scope="module")
def five_bus():
    return islands([each["inputs"] for each in EXAMPLES.values()])


@pytest.fixture(scope="module")
def solution(five_bus):
    return jax.tree.map(np.asarray, tp.three_phase_power_flow(five_bus[0], tol=1e-11))


def nodes_of(five_bus, name):
    grid, ids = five_bus
    return {bus: grid.node_index(bus_id) for bus, bus_id in ids[NAMES.index(name)].items()}


def devices_of(five_bus, name):
    return np.isin(five_bus[0].converters.from_node, list(nodes_of(five_bus, name).values()))


@pytest.mark.parametrize("name", NAMES)
def test_recomputed_solution(five_bus, solution, name):
    expected, rows = EXAMPLES[name]["recomputed"], devices_of(five_bus, name)
    for bus, nodes in nodes_of(five_bus, name).items():
        v = phasor(expected["vm"][bus], expected["va_deg"][bus])
        np.testing.assert_allclose(solution.v[nodes], v, atol=1e-8, rtol=0)
    for device in expected["devices"]:
        for position, source in enumerate(device):
            side = int(source["role"] == "series" or ("hvdc" in name and position == 1))
            e = phasor(source["e_mag"], source["e_deg"])
            np.testing.assert_allclose(solution.converter_emf[rows, side], e, atol=1e-8, rtol=0)
    lines = np.isin(five_bus[0].lines.from_node[:, 0], list(nodes_of(five_bus, name).values()))
    assert 100 * solution.line_power[lines].real.sum() == pytest.approx(expected["ac_loss_mw"])


@pytest.mark.parametrize("name", [name for name in NAMES if EXAMPLES[name]["printed"]])
def test_printed_tables(five_bus, solution, name):
    printed, wrong, tolerance = (EXAMPLES[name][k] for k in ("printed", "misprinted", "tolerance"))
    rows, sequences = devices_of(five_bus, name), np.abs(solution.v_sequence)
    for bus, nodes in nodes_of(five_bus, name).items():
        v = solution.v[nodes]
        found = {"vm": abs(v), "va_deg": np.angle(v, deg=True), "v012": sequences[nodes[0] // 3]}
        for key in (found.keys() & printed.keys()) - set(wrong):
            kept = [i for i in range(3) if f"{key}/{bus}/{i}" not in wrong and bus in printed[key]]
            errors = [(found[key][i] - printed[key][bus][i] + 180) % 360 - 180 for i in kept]
            np.testing.assert_allclose(errors, 0, atol=tolerance[key], err_msg=f"{key} of {bus}")
    for key, side in (("e_first", 0), ("e_last", 1)):
        if key in printed and key not in wrong:
            found = abs(solution.converter_emf[rows, side])
            np.testing.assert_allclose(found, printed[key], atol=tolerance[key], rtol=0)


def test_the_limit_that_binds_is_reported(five_bus, solution):
    binding = solution.at_limit.converters[devices_of(five_bus, "statcom_limit"), 0]
    assert binding.tolist() == [0, 0, 2]
    assert solution.tables()["converters"]["from_at_limit"].tolist().count("e_max") == 1
    assert "Controls at a limit: 1" in solution.summary()


def test_generation_is_load_plus_losses(solution):
    delivered = solution.source_power.sum() + solution.regulating_generator_power.sum()
    np.testing.assert_allclose(solution.unbalance[:5], 0, atol=1e-12)
    taken = solution.load_power.sum() + solution.line_power.sum()
    series = solution.naming["converters"]["kind"][:, None] % 3 != 0
    ends = [solution.v[solution.naming["converters"][end]] for end in ("from_node", "to_node")]
    passed = np.where(series[:, 0], solution.converter_power[:, 1] * ends[0] / ends[1], 0)
    assert delivered + solution.converter_power.sum() - passed.sum() == pytest.approx(taken)


def test_limits_of_each_kind_hold(five_bus):
    grid = five_bus[0]
    e_max, q_max = np.array(grid.converters.e_max), np.array(grid.converters.q_max)
    upfc, statcom = devices_of(five_bus, "upfc"), devices_of(five_bus, "statcom")
    e_max[upfc, 1], q_max[statcom, 0] = 0.0955, 0.06
    limited = tp.three_phase_power_flow(grid.with_columns("converters", e_max=e_max, q_max=q_max))
    limited = jax.tree.map(np.asarray, limited)
    assert limited.converged
    assert limited.at_limit.converters[upfc, 1].tolist() == [2, 0, 0]
    assert abs(limited.converter_emf[upfc, 1][0]) == pytest.approx(0.0955)
    np.testing.assert_allclose(limited.converter_power[upfc, 1].real, 0.3)  # Q gives way, not P
    assert limited.at_limit.converters[statcom, 0].tolist() == [0, 0, 1]
    # Phase b wanted 0.077 too, but is released once c's limit has eased its task.
    q, vm = (
        limited.converter_power[statcom, 0].imag,
        abs(limited.v[grid.converters.from_node[statcom]]),
    )
    assert q[2] == pytest.approx(0.06)
    assert max(q[:2]) < 0.06
    assert vm[2] < vm[1] == pytest.approx(0.98)


@pytest.mark.slow
def test_rectangular_form_agrees_from_an_earlier_solution(five_bus, solution):
    grid = five_bus[0].with_columns(
        "converters", e_max=np.full((len(solution.converter_emf), 2), 9)
    )
    free = tp.three_phase_power_flow(grid, start=solution, solver=tp.PowerNewton(polar=False))
    v, before, after = np.asarray(free.v), *(nodes_of(five_bus, n) for n in NAMES[2:4])
    assert not np.any(free.at_limit.converters)
    np.testing.assert_allclose(v[after["Elm"]], solution.v[before["Elm"]], atol=1e-8)


def test_a_lossless_upfc_and_a_back_to_back_link_give_the_same_voltages(five_bus):
    grid, names = five_bus[0], ("upfc", "hvdc_back_to_back")
    columns = {
        name: np.array(getattr(grid.converters, name))
        for name in ("r", "p", "holds_vm", "vm_set", "q_set")
    }
    for name in names:
        for column, value in zip(columns.values(), (0, 0.25, True, [0.99, 0.98], 0), strict=True):
            column[devices_of(five_bus, name)] = value
    v = np.asarray(tp.three_phase_power_flow(grid.with_columns("converters", **columns)).v)
    upfc, link = (v[np.array(list(nodes_of(five_bus, name).values()))] for name in names)
    np.testing.assert_allclose(abs(link[2]), 0.99, atol=1e-8)
    np.testing.assert_allclose(upfc, link, atol=1e-7)


def test_a_second_voltage_target_is_refused(five_bus):
    with pytest.raises(pf.CaseError, match=r"holds the voltage of 2\.1, which is already held"):
        tp.add_statcom(five_bus[0], 2, x=0.1, vm=1.0)
    with pytest.raises(pf.CaseError, match="not both"):
        tp.add_statcom(five_bus[0], 3, x=0.1, vm=1.0, q=0.1)
    with pytest.raises(pf.CaseError, match="No line joins"):
        tp.insert_bus(five_bus[0], "x", at=1, towards=5)


@pytest.mark.slow
def test_realistic_generators():
    case = example("five_bus_dynamic")
    grid, _ = islands([case["inputs"]["network"]], machines=True)
    r, x = ([[plant[key]] for plant in case["inputs"]["plants"]] for key in ("ra", "xd"))
    found = tp.three_phase_power_flow(grid.with_columns("machines", r=r, x=x), tol=1e-11)
    expected = case["recomputed"]["initial"]
    v = phasor(list(expected["vm"].values()), list(expected["va_deg"].values()))
    np.testing.assert_allclose(found.v, v.ravel(), atol=1e-8, rtol=0)
    emf = [phasor(plant["e"], plant["delta_deg"]) for plant in expected["plants"]]
    np.testing.assert_allclose(found.machine_emf, emf, atol=1e-8, rtol=0)


@pytest.mark.parametrize("polar", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_118_buses_with_eight_devices(polar):
    case, grid = example("ieee118_facts"), pf.load("case118")
    ends = np.sort([grid.buses.id[grid.branches.from_bus], grid.buses.id[grid.branches.to_bus]], 0)
    removed = [list(map(int, pair)) for pair in case["inputs"]["removed_branches"]]
    grid = grid.with_branches(closed=[pair not in removed for pair in ends.T.tolist()])
    grid = tp.to_three_phase(grid, q_limits=True)
    grid = tp.insert_bus(tp.insert_bus(grid, "20x", at=20, towards=21), "33x", at=33, towards=37)
    for device in case["inputs"]["devices"]:
        grid = with_device(grid, device)
    found = tp.three_phase_power_flow(grid, tol=1e-10, solver=tp.PowerNewton(polar))
    expected, emf = case["recomputed"], np.asarray(found.converter_emf)[::3].ravel()
    v = phasor(expected["phase_a_vm"], expected["phase_a_va_deg"])
    np.testing.assert_allclose(np.asarray(found.v)[::3], v, atol=1e-7, rtol=0)
    printed = case["printed"]["source_magnitude_angle"]
    for (bus, (size, angle)), e in zip(printed.items(), emf[emf != 0], strict=True):
        allowed = case["tolerance"]["33 and 33x"] if "33" in bus else (3e-4, 0.04)
        assert abs(e) == pytest.approx(size, abs=allowed[0])
        assert np.angle(e, deg=True) == pytest.approx(angle, abs=allowed[1])
    limited = grid.regulating_generators.name[np.flatnonzero(found.at_limit.regulating_generators)]
    assert set(limited) == {f"bus {bus}" for bus in expected["generators_at_limit_mvar"]}


@pytest.mark.slow
def test_new_england():
    case, grid = example("new_england"), tp.to_three_phase(pf.load(DATA / "new_england_thesis.m"))
    grid = tp.add_statcom(grid, 17, x=0.1, vm=1.0)
    expected = case["recomputed"]
    without = tp.three_phase_power_flow(
        grid.with_columns("converters", in_service=False), tol=1e-10
    )
    v = phasor(expected["phase_a_vm"], expected["phase_a_va_deg"])
    np.testing.assert_allclose(without.v[::3], v, atol=1e-7, rtol=0)
    held = tp.three_phase_power_flow(grid, tol=1e-10)
    assert held.converter_emf[0, 0] == pytest.approx(phasor(*expected["statcom_e"]), abs=1e-7)


@pytest.mark.slow
def test_gradient_through_converters_and_a_binding_limit():
    names = ("statcom_limit", "upfc", "hvdc_point_to_point")
    grid, _ = islands([copy.deepcopy(EXAMPLES[name]["inputs"]) for name in names])

    # At a slack bus the unbalance is zero, where it has no derivative.
    unbalanced = np.setdiff1d(np.arange(len(grid.nodes) // 3), grid.sources.node // 3)

    def objective(change):
        devices = grid.converters
        changed = grid.with_columns(
            "converters", p=devices.p + change["p"], e_max=devices.e_max + 0.1 * change["e_max"]
        )
        changed = changed.with_columns("sources", vm=grid.sources.vm + change["vm"])
        found = tp.three_phase_power_flow(
            changed.with_lines(x=grid.lines.x + change["x"]), tol=1e-12
        )
        return found.losses + found.unbalance[unbalanced].sum() + found.source_power.imag.sum()

    shapes = {"p": 9, "e_max": (9, 2), "vm": (3, 3), "x": grid.lines.x.shape}
    check_gradient(objective, {name: np.zeros(shape) for name, shape in shapes.items()}, step=1e-6)
