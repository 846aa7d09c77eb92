"""The other AC/DC methods reach the unified solution, and autodiff gives the book's Jacobian."""

import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax.network.device_system import DeviceSystem
from tests.devices.reference import FACTS, HVDC, check_hvdc, close, facts_grid, hvdc_grid

pytestmark = pytest.mark.slow


def test_unified_fast_decoupled():
    name = "power_tap__voltage_tap"
    check_hvdc(pf.power_flow(hvdc_grid(name), solver=pf.FastDecoupled(), tol=1e-10), name)
    solution = pf.power_flow(facts_grid("statcom_at_limit"), solver=pf.FastDecoupled(), tol=1e-10)
    close(solution.vm, FACTS["statcom_at_limit"]["recomputed"]["vm"])


def test_alternating_slows_down_and_then_fails_as_the_system_weakens():
    def solve(ratio):
        grid = hvdc_grid(f"islands_scr_{ratio}")
        return pf.power_flow(grid, solver=pf.Alternating(), start=pf.Voltages(), tol=1e-9)

    strong, weak = solve(10), solve(3)
    check_hvdc(strong, "islands_scr_10")
    check_hvdc(weak, "islands_scr_3")
    assert strong.iterations < weak.iterations
    assert not solve(2).converged


def test_alternating_with_decoupled_steps_holds_a_limit():
    name, solver = "alpha_min_reached", pf.Alternating(pf.FastDecoupled())
    check_hvdc(pf.power_flow(hvdc_grid(name), solver=solver, tol=1e-10), name)


def test_simple_multi_terminal_method():
    grid, expected = hvdc_grid("three_terminal"), HVDC["three_terminal"]["recomputed"]
    found = pf.powerflow.multi_terminal_flow(grid)
    assert found.converged and found.passes == 1
    close(found.flow.vm, expected["vm"])
    close(found.tap, expected["devices"][0]["kt"])

    grid = grid.with_devices("lcc", tap_min=0.85, tap_max=1.2)
    found, expected = (
        pf.powerflow.multi_terminal_flow(grid, tol=1e-9),
        HVDC["three_terminal_tap_limit"]["recomputed"],
    )
    close(found.vd_set, expected["vd_setpoint"])
    close([found.vd, found.id, found.tap], [expected[name] for name in ("vd", "id", "kt")])
    close(found.flow.vm, expected["vm"])
    close(pf.power_flow(grid.with_devices("lcc", vd_set=found.vd_set)).vm, expected["vm"])
    assert not pf.powerflow.multi_terminal_flow(grid.with_devices("lcc", tap_min=1.15)).converged


def test_the_portable_layer_solves_a_link_at_a_limit():
    with pf.portable():
        check_hvdc(pf.power_flow(hvdc_grid("alpha_min_reached")), "alpha_min_reached")


def test_a_batch_of_gradients_lowers_for_cuda():
    grid = facts_grid("svc")

    def losses(p):
        return pf.power_flow(grid.with_loads(p=p), start=pf.Voltages()).losses

    program = jax.jit(jax.vmap(jax.grad(losses)))
    exported = jax.export.export(program, platforms=["cuda"])(np.stack([grid.loads.p] * 2))
    assert "@pfjax_" not in exported.mlir_module()


def test_second_derivative_where_a_voltage_is_held():
    """A lossless line from a bus at 1 pu to an SVC alone carries b·V = (V - 1) / x."""
    case = pf.Grid(
        buses=pf.Buses(id=[1, 2], kind=[pf.BusKind.SLACK, pf.BusKind.PQ]),
        branches=pf.Branches(from_bus=[0], to_bus=[1], x=0.1),
        generators=pf.Generators(bus=[0]),
    )
    grid = case.add_devices(pf.devices.SVC(bus=1, b_min=-1.0, b_max=1.0))

    def susceptance(vm_set):
        solution = pf.power_flow(grid.with_devices("svc", vm_set=vm_set), start=pf.Voltages())
        return solution.devices["svc"]["b"][0]

    close(pf.jit(jax.hessian(susceptance))(1.04), -2 / (0.1 * 1.04**3), atol=1e-6)


def test_at_the_nose_an_svc_at_its_limit_is_a_capacitor():
    grid = facts_grid("svc_at_limit")
    fixed = grid.without_devices().replace(shunts=grid.shunts.extended(pf.Shunts(bus=[0], b=0.4)))
    close(pf.loadability(grid).margin, pf.loadability(fixed).margin, atol=1e-6)


def test_jacobian_of_a_converter():
    """(5.66) to (5.81), with the power factor eliminated by its own equation."""
    grid = hvdc_grid("current_angle__voltage_angle")
    system = jax.jit(DeviceSystem.of)(grid, grid.branches.closed, np.zeros(5, int))
    entries = system.placement.tables["lcc"].entries
    vm, current, cos, tap, xc, k = 1.04, 0.9, 0.95, 1.06, 0.07, 0.995
    y = np.ones(2 * len(system.placement.ports) + system.placement.size)
    y[entries] = 0.1, vm, current, current, cos, tap, 1.0
    jacobian = np.asarray(jax.jacfwd(system.elements().values)(y))
    vd = tap * vm * cos - xc * current
    phi = np.arccos(vd / (k * tap * vm))
    # By the angle, V, Id, the reference, cos θ, the tap and the DC bus's voltage.
    by_vd = np.array([0, tap * cos, -xc, 0, tap * vm, vm * cos, 0])
    by_id, by_e = np.eye(7)[2], np.array([0, tap, 0, 0, 0, vm, 0])
    by_phi = (k * np.cos(phi) * by_e - by_vd) / (k * tap * vm * np.sin(phi))
    by_p = current * by_vd + vd * by_id
    by_q = np.tan(phi) * by_p + vd * current / np.cos(phi) ** 2 * by_phi
    for sign, own in zip((1, -1), entries, strict=True):
        expected = sign * by_p, by_q, sign * (np.eye(7)[6] - by_vd), -sign * by_id
        close(jacobian[np.ix_(own[[0, 1, 2, 6]], own)], expected, atol=1e-10)
