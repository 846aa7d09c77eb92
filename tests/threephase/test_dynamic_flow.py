"""The dynamic power flow."""

import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax import threephase as tp
from pfjax.dynamics import threephase as dynamic
from tests.gradients import check_gradient
from tests.threephase.cases import example, islands

CASE = example("five_bus_dynamic")
INPUTS = CASE["inputs"]


def machines_and_plants(networks):
    rows = INPUTS["plants"] * len(networks)
    grid, _ = islands(networks, machines=True)
    r, x = ([[plant[key]] * 3 for plant in rows] for key in ("ra", "xd"))
    names = dynamic.Plants.columns().keys() - {"name", "hydro"}
    columns = {name: [plant.get(name, 0.0) for plant in rows] for name in names}
    plants = dynamic.Plants(hydro=[plant["kind"] == "hydro" for plant in rows], **columns)
    return grid.with_columns("machines", r=r, x=x), plants


@pytest.fixture(scope="module")
def run():
    """The thesis's five buses, with phase a of a load and then of a line lost. One program."""
    grid, plants = machines_and_plants([INPUTS["network"]])

    def run(dt=0.02, first=0.2, second=2.0, trip=99.0, lag=0.1, plants=plants, grid=grid):
        events = [
            dynamic.change_load(6, at=first, p=0.0, q=0.0),
            dynamic.switch_line(4, at=second, closed=[False, True, True]),
            dynamic.trip_machine(1, at=trip),
        ]
        options = {"until": 4.0, "save_every": 0.02, "dt": dt, "converter_lag": lag}
        return jax.tree.map(np.asarray, dynamic.simulate(grid, plants, events, **options))

    run.grid, run.plants = grid, plants
    return run


def test_against_the_recomputed_trajectory(run):
    found = run()
    assert found.stable
    for sample in CASE["recomputed"]["samples"]:
        at = round(sample["t"] / 0.02)
        pairs = {
            "frequency_hz": found.frequency_hz[at],
            "delta_rel_deg": np.degrees(found.angle[at] - found.angle[at, 0]),
            "e": found.emf[at],
            "converter_e": abs(found.converter_emf[at, :, 0]),
        }
        for key, values in pairs.items():
            np.testing.assert_allclose(values, sample[key], atol=1e-6, rtol=0, err_msg=key)
        np.testing.assert_allclose(
            abs(found.v[at]), np.ravel(list(sample["vm"].values())), atol=1e-6
        )
    assert found.tables()["vm_pu"].loc[0.0, "5.1"] == pytest.approx(0.98)
    assert pf.plot(found).axes[0].get_ylabel() == "Frequency, Hz"


def test_nothing_moves_without_an_event(run):
    found = run(first=99.0, second=99.0)
    np.testing.assert_allclose(found.v - found.v[0], 0, atol=1e-8)


def test_halving_the_step_quarters_the_error(run):
    coarse, fine, finest = (run(dt=dt).frequency_hz for dt in (0.02, 0.01, 0.005))
    assert abs(coarse - fine).max() / abs(fine - finest).max() == pytest.approx(4, rel=0.05)


def test_frequency_settles_where_droop_and_damping_put_it(run):
    quick = run.plants.replace(h=0.4, tc=0.02, tch=0.0, trh=0.0, tco=0.0, tw=0.0, td0=0.0, d=0.05)
    found = run(second=99.0, plants=quick)
    slip = -(found.pe[-1] - found.pe[0]).sum() / np.sum(np.asarray(quick.k) + 0.05)
    np.testing.assert_allclose(2 * np.pi * (found.frequency_hz[-1] - 50), slip, rtol=1e-5)


def test_a_converter_without_a_lag_holds_its_voltage_up_to_its_limit(run):
    limited = run.grid.with_columns("converters", e_max=np.full((3, 2), 1.0))
    found = run(lag=0.0, grid=limited)
    emf, vm = abs(found.converter_emf[:, :, 0]), abs(found.v[:, 12:])
    at_limit = emf > 1 - 1e-7
    assert at_limit.any()
    assert emf.max() < 1 + 1e-7
    np.testing.assert_allclose(vm[~at_limit], 0.98, atol=1e-7)


def test_a_tripped_machine_stops_and_the_other_takes_over(run):
    found = run(first=99.0, second=99.0, trip=1.0)
    assert found.stable
    assert found.pe[50:, 1].max() == 0
    assert np.ptp(found.angle[50:, 1]) == 0
    assert found.pe[51, 0] > found.pe[49, 0] + 0.4


def test_bad_plants_and_events_are_named(run):
    with pytest.raises(pf.CaseError, match="2 machines, and there are 1 plants"):
        dynamic.simulate(run.grid, dynamic.Plants(h=[3.0]), until=1)
    with pytest.raises(pf.CaseError, match="row 2 needs a positive h"):
        dynamic.simulate(run.grid, run.plants.replace(h=[3.0, 0.0]), until=1)
    with pytest.raises(pf.CaseError, match="lines has 7 rows, and none at position 7"):
        dynamic.simulate(run.grid, run.plants, dynamic.switch_line(7, at=1, closed=False), until=1)


@pytest.mark.slow
def test_series_converters_with_lags_return_to_their_targets():
    names = ("sssc", "upfc", "hvdc_point_to_point")
    grid, plants = machines_and_plants([example(f"five_bus_{name}")["inputs"] for name in names])
    # The slack machines become infinite buses, so that the islands keep one frequency.
    ideal = tp.Sources(
        node=grid.machines.node[::2],
        ideal=True,
        vm=1.06,
        va=[[0, -2 * np.pi / 3, 2 * np.pi / 3]] * 3,
    )
    grid = grid.with_columns("machines", in_service=[False, True] * 3).add(ideal)
    plants = plants.replace(td0=1.0, tc=0.1, tw=0.0, d=0.3)
    p = np.asarray(grid.converters.p) + 0.03
    step = dynamic.Change("converters", np.arange(9), at=0.1, p=p)
    found = dynamic.simulate(
        grid, plants, step, until=12, save_every=0.1, dt=0.02, converter_lag=0.05
    )
    emf, v = np.asarray(found.converter_emf), np.asarray(found.v)
    assert found.stable
    np.testing.assert_allclose(abs(emf[1, :6, 1]), abs(emf[0, :6, 1]), atol=1e-7)  # no jump
    ends = v[-1, grid.converters.from_node], v[-1, grid.converters.to_node]
    measured = np.where(grid.converters.measured_at_from, *ends)
    series = (measured * np.conj((ends[0] - ends[1] - emf[-1, :, 1]) / 0.1j)).real
    taken = (ends[0] * np.conj((ends[0] - emf[-1, :, 0]) / 0.1j)).real
    np.testing.assert_allclose(np.append(series[:6], taken[6:]), p, atol=1e-5)
    np.testing.assert_allclose(abs(ends[1][3:6]), 0.98, atol=1e-5)


@pytest.mark.slow
def test_gradient_by_inertia_load_and_the_time_of_an_event(run):
    def objective(values):
        event = dynamic.change_load(6, at=values["at"], p=0.0)
        grid, plants = run.grid.with_loads(p=values["p"]), run.plants.replace(h=values["h"])
        solver = pf.dynamics.Trapezoid(tol=1e-12)
        found = dynamic.simulate(
            grid, plants, event, until=0.4, save_every=0.2, converter_lag=0.1, solver=solver
        )
        return found.frequency_hz[-1, 1] + found.vm[-1, 6]

    check_gradient(objective, {"at": 0.105, "h": run.plants.h, "p": run.grid.loads.p}, rtol=1e-4)


@pytest.mark.slow
def test_a_batch_equals_a_loop(run):
    def frequency(at):
        event = dynamic.change_load(6, at=at, p=0.0, q=0.0)
        options = {"until": 1.0, "save_every": 0.02, "dt": 0.02, "converter_lag": 0.1}
        return dynamic.simulate(run.grid, run.plants, event, **options).frequency_hz

    times = np.array([0.2, 0.54])  # on the grid of steps, so that the longer runs step to 1 s too
    loop = [run(first=at).frequency_hz[:51] for at in times]
    np.testing.assert_allclose(jax.jit(jax.vmap(frequency))(times), loop, atol=1e-6, rtol=0)
