"""The reduced form, the thesis's ways to the clearing state, the load mix and the limits."""

import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax.stability import energy, energy_margin, stability_limit
from tests.energy_examples import arguments, assert_matches, faults, reference, system, units_at

OTHERS, THESIS = reference("load_models_and_limits"), reference("thesis_50_generator")


def with_constant_power(grid, machines, share):
    return machines, pf.dynamics.ZipLoad(load=np.arange(len(grid.loads)), share=share)


def look_alike():
    """The public 50-machine case, moved towards the thesis's operating point."""
    (grid, machines), inferred = system("ieee50"), THESIS["inputs"]["inferred"]
    p, closed = np.array(grid.generators.p), np.array(grid.branches.closed)
    p[units_at("ieee50", [93, 110])] = np.array(list(inferred["dispatch_mw"].values())) / 100
    closed[np.array(inferred["out_of_service_rows"]) - 1] = False
    grid = grid.with_generators(p=p).with_branches(closed=closed)
    opened = [row - 1 for row in inferred["trip_rows"]]
    return (grid, machines, grid.bus_index(inferred["fault_bus"])), {"open_branches": opened}


@pytest.mark.parametrize(("steps", "name"), [(1, "constant_acceleration"), (15, "heun_15_steps")])
def test_clearing_state_by_heun(steps, name):
    expected = reference("wscc9_faults")["recomputed"]["clearing_state_7_at_0p15s"][name]
    case = energy.disturbance(*system("wscc9"), 6, clearing_s=0.15, heun_steps=steps)
    np.testing.assert_allclose(case.clearing_angle, expected["theta"], atol=1e-6)
    np.testing.assert_allclose(case.clearing_speed, expected["omega"], atol=1e-5)


def test_printed_speeds_give_the_printed_kinetic_energy():
    printed = THESIS["printed"]
    machines = energy.disturbance(*system("wscc9"), 6, heun_steps=1).machines
    inertia = 2 * np.array(reference("machines")["ieee50"]["H"]) / (120 * np.pi)
    machines = type(machines)(**vars(machines) | {"inertia": inertia, "running": inertia > 0})
    mode = jax.jit(type(machines).leading)(
        machines, np.subtract(printed["uep_deg"], printed["sep_deg"])
    )
    assert np.flatnonzero(mode).tolist() == units_at("ieee50", [93, 99, 110]).tolist()
    kinetic = jax.jit(type(machines).separating)(machines, np.array(printed["omega_clear"]), mode)
    assert kinetic == pytest.approx(printed["ke_corrected"], abs=1e-4)


@pytest.mark.slow
def test_reduced_form():
    for expected in faults("wscc9").values():
        given, options = arguments("wscc9", expected)
        found = energy_margin(*given, **options, reduced=True)
        assert_matches("wscc9", found, expected)
        exact = energy_margin(*given, **options, reduced=True, divisions=None)
        np.testing.assert_allclose(exact.potential, expected["potential_closed_form"], atol=1e-4)


@pytest.mark.slow
def test_trapezoids_approach_the_closed_form_with_a_phase_shifter():
    grid, machines = system("wscc9")
    grid = grid.with_branches(shift=0.2 * (np.arange(9) == 4))
    forms = [
        energy.disturbance(grid, machines, 6, open_branches=2, reduced=r) for r in (False, True)
    ]

    @jax.jit
    def errors(sparse, reduced, start, end):
        exact = reduced.work(start, end, None)
        return [sparse.work(start, end, divisions) - exact for divisions in (20, 40)]

    start = np.array([-0.1, 0.3, 0.1])
    coarse, fine = errors(
        *(each.network for each in forms), start, start + np.array([-0.5, 1.4, 1.4])
    )
    assert coarse / fine == pytest.approx(4, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("fault", OTHERS["inputs"]["load_models"], ids=lambda fault: fault["id"])
def test_load_mix(fault):
    name = fault["system"]
    (grid, machines, bus), options = arguments(name, fault)
    models = with_constant_power(grid, machines, float(fault["constant_power_share"]))
    found = energy_margin(grid, models, bus, **options, mode=units_at(name, fault["mode"]))
    assert_matches(name, found, OTHERS["recomputed"][fault["id"]])


@pytest.mark.slow
def test_limit_of_the_39_bus_system():
    fault = OTHERS["inputs"]["limits"][1]
    given, options = arguments("ne39", fault)
    mode = units_at("ne39", fault["mode"])
    limit = stability_limit(*given, mode[0], mode=mode, **options)
    assert 100 * limit.p == pytest.approx(
        OTHERS["recomputed"][fault["id"]]["limit_direct_mw"], abs=0.1
    )


@pytest.mark.slow
def test_look_alike_of_the_thesis_system():
    (given, options), expected = look_alike(), THESIS["recomputed"]["look_alike"]
    found = energy_margin(*given, **options, clearing_s=0.108, heun_steps=11)
    assert_matches("ieee50", found, expected | {"mode": [93, 99, 110]})
    buses, printed = (
        given[0].bus_index(THESIS["inputs"]["inferred"]["table_4_5_buses"]),
        THESIS["printed"],
    )
    np.testing.assert_allclose(np.abs(found.sep.v)[buses], printed["v_at_sep"], atol=0.03)
    np.testing.assert_allclose(np.abs(found.uep.v)[buses], printed["v_at_uep"], atol=0.03)
    unit = units_at("ieee50", [110])[0]
    for time, key in (0.108, "station_limit_0p108s"), (0.068, "station_limit_0p068s"):
        limit = stability_limit(*given, unit, **options, clearing_s=time, heun_steps=11)
        assert 100 + 100 * limit.p == pytest.approx(expected[key]["limit_direct_mw"], abs=0.1)


@pytest.mark.slow
def test_two_half_units_on_a_bus_in_any_order_act_as_one():
    grid, machines = system("wscc9")
    rows, share = np.array([2, 1, 0, 1]), np.array([1, 0.5, 1, 0.5])
    units = grid.generators
    p, vm_set = np.asarray(units.p)[rows] * share, np.asarray(units.vm_set)[rows]
    grid = grid.replace(
        generators=pf.Generators(bus=units.bus[rows], p=p, vm_set=vm_set, base_mva=100 * share),
    )
    order = np.array([3, 0, 2, 1])
    h, xd1 = (np.asarray(column)[rows[order]] for column in (machines.h, machines.xd1))
    models = pf.dynamics.GENCLS(generator=order, h=h, xd1=xd1)
    found, expected = energy_margin(grid, models, 6, open_branches=2), faults("wscc9")["7/5-7"]
    uep = np.array(expected["uep_deg"])[rows]
    np.testing.assert_allclose(np.degrees(found.uep.angle), uep, atol=1e-4)
    assert found.cct_s == pytest.approx(expected["cct_direct"], abs=1e-5)
    assert "buses 3, 2:1, 2:2" in str(found)
