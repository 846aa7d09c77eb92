"""A study starts from the file's solved state, or says that it does not."""

import numpy as np
import pytest

import pfjax as pf
from pfjax import dynamics as dy
from pfjax.grid.origin import Omission, Origin, Topic

pytestmark = pytest.mark.filterwarnings("error::pfjax.CaseWarning")

# 50 MW and 30 Mvar arrive over 0.2 pu, since the unit at bus 2 is at its limit of 20 Mvar.
VM = np.sqrt(0.44 + np.sqrt(0.44**2 - 0.2**2 * (0.5**2 + 0.3**2)))
SOLVED = pf.Grid(
    buses=pf.Buses(id=[1, 2], kind=[3, 2], vm=[1, round(VM, 5)], va=[0, -np.arcsin(0.1 / VM)]),
    branches=pf.Branches(from_bus=[0], to_bus=[1], x=0.2),
    generators=pf.Generators(bus=[0, 1], p=0.5, q=[0.38, 0.2], q_max=[9, 0.2], vm_set=[1, 1.05]),
    loads=pf.Loads(bus=[1], p=1.0, q=0.5),
)
MACHINES = dy.GENCLS(generator=[0, 1], h=[0.0, 3.0], xd1=[0.01, 0.3])
SAYS = "not start from the file's stored solution"


def start_vm(grid, **options):
    return abs(complex(*dy.initialise(grid, MACHINES, **options).v0[1]))


def test_reactive_limits_give_the_stored_start():
    flow = pf.power_flow(SOLVED, q_limits=True, tol=1e-10)
    assert start_vm(SOLVED, flow=flow) == pytest.approx(VM, abs=1e-9)
    assert SAYS not in pf.modes(SOLVED, MACHINES, flow=flow).summary()


def test_a_case_that_stores_no_solution_starts_from_its_own_flow_with_no_warning():
    for grid in (SOLVED.with_buses(vm=1.0, va=0.0), SOLVED.with_loads(p=1.2)):
        assert start_vm(grid) == pytest.approx(1.05)


@pytest.mark.parametrize(
    "study",
    [
        pf.modes,
        pytest.param(pf.stability.state_space, marks=pytest.mark.slow),
        pytest.param(lambda *a, **k: pf.simulate(*a, until=0.1, **k), marks=pytest.mark.slow),
    ],
)
def test_another_start_is_in_a_warning_and_the_summary(study):
    with pytest.warns(pf.CaseWarning, match=f"{SAYS}. Bus 2 starts at 1.0500 pu.*0.9297 pu"):
        found = study(SOLVED, MACHINES)
    assert SAYS in found.summary()


def test_static_generation_keeps_its_own_output():
    solar = pf.Generators(bus=[1], p=0.2, q=0.05, technology="solar", holds_voltage=False)
    grid = SOLVED.with_buses(vm=1.0, va=0.0)
    grid = grid.replace(generators=grid.generators.extended(solar))
    with pytest.warns(pf.CaseWarning, match="static generation.*machine 2 at bus 2"):
        system = dy.initialise(grid, MACHINES)
    np.testing.assert_allclose(system.network.netted[2], -(0.2 - 0.05j) / 1.05**2)


def test_each_study_warns_of_what_the_file_left_out():
    energy = pf.stability
    studies = pf.simulate, pf.critical_clearing_time, dy.screen_faults, dy.initialise, pf.modes
    studies += energy.linearise, energy.state_space, energy.energy_margin, energy.stability_limit
    studies += energy.screen_by_energy, energy.energy.disturbance, dy.threephase.simulate
    assert all(Topic.DYNAMICS in study.topics for study in studies)
    origin = Origin("town", omissions=(Omission("A motor is left out.", Topic.DYNAMICS),))
    with pytest.warns(pf.CaseWarning, match="town: A motor") as said:
        pf.modes(SOLVED.with_buses(va=0.0).replace(origin=origin), MACHINES)
    assert len(said) == 1
