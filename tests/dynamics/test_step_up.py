"""A step-up transformer inside a generator's record, against the same one as a branch."""

import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax import dynamics as dy

Z, TAP, SIZE, P, LINE = 0.01 + 0.15j, 1.04, 2.0, 0.8, 0.3
SOURCE = dy.GENCLS(generator=[0], h=0.0, xd1=1e-4)
INSIDE = pf.Grid(
    buses=pf.Buses(id=[1, 2], kind=[3, 2], base_kv=230.0),
    branches=pf.Branches(from_bus=[0], to_bus=[1], x=LINE),
    generators=pf.Generators(
        bus=[0, 1],
        p=[0, P],
        base_mva=[100, 100 * SIZE],
        x_source=[1e-4, 0.25],
        r_step_up=[0, Z.real],
        x_step_up=[0, Z.imag],
        tap_step_up=[1, TAP],
    ),
)
V = np.exp(1j * np.arcsin(P * LINE))
CURRENT = TAP * (V - 1) / (1j * LINE)
TERMINAL = V / TAP + Z / SIZE * CURRENT
OUTSIDE = pf.Grid(
    buses=pf.Buses(id=[1, 2, 3], kind=[3, 1, 2], base_kv=[230, 230, 20]),
    branches=pf.Branches(
        from_bus=[0, 1], to_bus=[1, 2], r=[0, Z.real / SIZE], x=[LINE, Z.imag / SIZE], tap=[1, TAP]
    ),
    generators=pf.Generators(
        bus=[0, 2],
        p=[0, (TERMINAL * np.conj(CURRENT)).real],
        vm_set=[1, abs(TERMINAL)],
        base_mva=[100, 100 * SIZE],
        x_source=[1e-4, 0.25],
    ),
)
WINDINGS = {"generator": [1], "h": 4.0, "ra": 0.003, "xd": 1.9, "xq": 1.8, "xd1": 0.3, "xq1": 0.5}
WINDINGS |= {"xd2": 0.22, "td1": 6.0, "td2": 0.04, "tq1": 0.6, "tq2": 0.06}
CONTROLS = (
    dy.EXST1(generator=[1], tr=0.02, ka=50.0, ta=0.05),
    dy.IEEEVC(generator=[1], xc=0.05),
    dy.BusMeter(generator=[1]),
    dy.IEEEST(generator=[1], mode=2, t5=3.0, t6=3.0, ks=2.0),
)


@pytest.mark.parametrize(
    "machine",
    [
        dy.GENROU(xl=0.15, s10=0.1, s12=0.4, **WINDINGS),
        pytest.param(
            dy.PotierMachine(xq2=0.25, xp=0.15, c=0.1, n=6.0, **WINDINGS), marks=pytest.mark.slow
        ),
    ],
)
def test_controls_see_the_terminals(machine):
    inside, outside = (pf.modes(grid, (SOURCE, machine, *CONTROLS)) for grid in (INSIDE, OUTSIDE))
    assert len(inside.eigenvalues) > 6
    np.testing.assert_allclose(inside.eigenvalues, outside.eigenvalues, rtol=1e-6)


@pytest.mark.slow
def test_a_ground_fault_sees_the_grounded_wye():
    models = dy.GENCLS(generator=[0, 1], h=[0.0, 4.0], xd1=[1e-4, 0.25])
    # A zero-sequence path at a branch's tapped end is the transformer's own impedance.
    options = {"until": 0.3, "sequences": dy.SequenceData()}
    fault = dy.UnbalancedFault(1, 0.0, 0.2)
    inside, outside = (pf.simulate(grid, models, fault, **options) for grid in (INSIDE, OUTSIDE))
    assert np.ptp(np.asarray(inside.angle[:, 1])) > 0.05
    np.testing.assert_allclose(inside.angle, outside.angle, atol=1e-5)
    np.testing.assert_allclose(inside.v, outside.v[:, :2], atol=1e-5)


@pytest.mark.slow
def test_clearing_times_follow_the_equal_area_criterion():
    grid = INSIDE.with_generators(r_step_up=0.0)
    models = dy.GENCLS(generator=[0, 1], h=[0.0, 4.0], xd1=[1e-6, 0.25])
    start = np.angle(V / TAP + 1j * (0.25 + Z.imag) / SIZE * CURRENT)
    critical = np.arccos((np.pi - 2 * start) * np.sin(start) - np.cos(start))
    right = np.sqrt(4 * 4.0 * SIZE * (critical - start) / (120 * np.pi * P))
    assert pf.critical_clearing_time(grid, models, 1).cct_s == pytest.approx(right, abs=1e-3)
    direct = pf.stability.energy_margin(grid, models, 1, mode=[1], reduced=True, divisions=None)
    assert direct.cct_s == pytest.approx(right, abs=1e-4)


def test_a_fault_level_counts_the_transformer():
    inside, outside = (pf.devices.short_circuit_ratio(grid, 1, 1.0) for grid in (INSIDE, OUTSIDE))
    np.testing.assert_allclose(inside, outside)


def test_an_unknown_reactance_is_no_silent_infinite_source():
    def ratio(grid):
        return pf.devices.short_circuit_ratio(grid, 1, 1.0)

    unknown = INSIDE.with_generators(x_source=[0.1, 0.0])
    for call in (ratio, jax.jit(ratio)):
        with pytest.warns(pf.CaseWarning, match="at bus 2 have no source reactance"):
            call(unknown)
            jax.effects_barrier()
    converter = unknown.with_generators(holds_voltage=[True, False])
    np.testing.assert_allclose(ratio(converter), 1 / (0.1 + LINE))
