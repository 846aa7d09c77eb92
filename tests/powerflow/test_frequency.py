"""The frequency power flow against Yan (2013), and its identities."""

import jax
import numpy as np
import pytest

import pfjax as pf
from tests.gradients import check_gradient
from tests.network_examples import Example
from tests.pypower_case import imbalance

CASE118 = pf.load("case118")
CASE9 = pf.load("case9")
TRIPPED9 = CASE9.with_generators(in_service=[True, True, False])


def after_trip(grid, bus_ids, zip_shares):
    impedance, current, _ = zip_shares
    grid = grid.with_loads(
        p_impedance=impedance, q_impedance=impedance, p_current=current, q_current=current
    )
    return grid.with_generators(in_service=~np.isin(grid.buses.id[grid.generators.bus], bus_ids))


def test_the_four_bus_admittances():
    thesis = Example("yan4_ybus", "frequency")
    thesis.check(Y=pf.textbook.admittance_matrix(thesis.grid()).todense())


@pytest.mark.parametrize("name", ["yan4_impedance_load", "yan4_mixed_load"])
def test_the_four_bus_trip(name):
    thesis = Example(name, "frequency")
    grid = after_trip(thesis.grid(), [4], thesis.inputs["zip"]).with_generators(p=0.85)
    found = pf.frequency_power_flow(grid, droop=1 / 30, droop_base="system", tol=1e-12)
    flow = found.flow
    thesis.check(f_hz=found.frequency_hz, vm=flow.vm, va_deg=np.degrees(flow.va[1:]))
    thesis.check(S1=flow.generator_p[0] + 1j * flow.generator_q[0], loss=flow.losses)
    found = pf.frequency_power_flow(grid, droop=1 / 30, droop_base="set_point", tol=1e-12)
    thesis.check(f_hz_equation_36=found.frequency_hz)


@pytest.mark.slow
def test_scenarios_1_to_5_of_the_118_bus_case():
    before = pf.power_flow(CASE118, tol=1e-12)

    def solve(grid, droop, reserve, base="system", **options):
        return pf.frequency_power_flow(
            grid, before, droop=droop, droop_base=base, reserve=reserve, tol=1e-11, **options
        )

    thesis = Example("ieee118_scenarios_1_4", "frequency")
    cases = [(after_trip(CASE118, [89], z), r) for r, z in thesis.inputs["reserve_and_zip"]]
    found = [solve(grid, 1 / 50, reserve) for grid, reserve in cases]
    units = np.isin(CASE118.buses.id[CASE118.generators.bus], [10, 80])
    thesis.check(
        f_hz=[each.frequency_hz for each in found],
        Pg_10_80=[each.flow.generator_p[units] for each in found],
        vm_89=[each.flow.vm[88] for each in found],
        scenario_1_vm=found[0].flow.vm,
        f_hz_equation_36=[solve(g, 1 / 50, r, "set_point").frequency_hz for g, r in cases],
    )
    p = np.asarray(before.generator_p)
    droop, large = np.where(p > 0, 1 / 50, np.inf), p > 1
    thesis.check(
        f_hz_machine_base=[
            solve(
                grid.with_generators(base_mva=np.where(large, 1000, 100)),
                droop,
                reserve * large,
                "machine",
                loads_about_before=True,
            ).frequency_hz
            for grid, reserve in cases
        ]
    )
    thesis = Example("ieee118_scenario_5", "frequency")
    thesis.check(
        f_hz=[
            [solve(after_trip(CASE118, trip, [1, 0, 0]), 1 / k, r).frequency_hz for r in (0, 0.08)]
            for trip, k in zip(thesis.inputs["trip"], thesis.inputs["K"], strict=True)
        ]
    )


def test_each_island_has_its_own_frequency():
    before = pf.power_flow(CASE9)
    assert pf.frequency_power_flow(CASE9, before).frequency_hz == pytest.approx(60, abs=1e-7)
    grid = CASE9.with_branches(closed=~np.isin(np.arange(9), [2, 7]))
    found = pf.frequency_power_flow(grid, before)
    hz = np.asarray(found.bus_frequency_hz)[grid.generators.bus]
    assert found.converged and hz[0] < 60 < hz[1] == hz[2] == found.frequency_hz
    response = np.asarray(found.flow.generator_p - before.generator_p)
    np.testing.assert_allclose(response, (1 - hz / 60) / 0.05, atol=1e-9)
    assert imbalance(grid, found.flow) < 1e-7
    assert not pf.frequency_power_flow(grid, before, droop=[np.inf, 0.05, 0.05]).converged


@pytest.mark.slow
def test_reserves_and_caps():
    before = pf.power_flow(CASE9)
    base = np.asarray(before.generator_p)[:2]

    @jax.jit
    def solve(reserve, cap):
        return pf.frequency_power_flow(TRIPPED9, before, reserve=reserve, cap=cap)

    covered = solve(0.5, np.full(3, 9.0))
    rise = np.asarray(covered.flow.generator_p)[:2] / base
    assert covered.frequency_hz == 60 and 1 < rise[0] == pytest.approx(rise[1]) and rise[0] < 1.5
    capped = solve(0.1, np.array([9, 1.85, 9]))
    assert capped.at_cap.tolist() == [False, True, False]
    expected = [1.1 * base[0] + (1 - capped.frequency_hz / 60) / 0.05, 1.85, 0]
    np.testing.assert_allclose(capped.flow.generator_p, expected, atol=1e-9)
    assert not solve(0.0, np.array([0.8, 1.7, 9])).converged


@pytest.mark.slow
def test_the_gradient_through_both_power_flows():
    def frequency(values):
        before = pf.power_flow(CASE9.with_loads(p=values["p"]), start=pf.Voltages(), tol=1e-12)
        grid = TRIPPED9.with_loads(p=values["p"])
        return pf.frequency_power_flow(grid, before, droop=values["droop"], tol=1e-12).frequency_hz

    check_gradient(frequency, {"p": CASE9.loads.p, "droop": np.full(3, 0.05)})
