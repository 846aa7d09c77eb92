"""A real case with devices in every study, against PYPOWER, loops and finite differences."""

import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax import devices as dv
from pfjax.powerflow import freeze_devices
from tests.devices.reference import close
from tests.gradients import check_gradient
from tests.pypower_case import pypower_flow

pytestmark = pytest.mark.slow

CASE14 = pf.load("case14")
GRID = CASE14.with_branches(rating=2.0).add_devices(
    dv.SVC(bus=13, vm_set=1.045, b_min=-0.1, b_max=0.06),
    dv.TCPST(branch=1, p_set=0.85, angle_min=-0.15, angle_max=0.15, boost=0.01),
    dv.VSC(
        bus=[4, 8],
        dc_bus=1,
        control=["voltage", "power"],
        ac_control=["reactive", "voltage"],
        p_set=[0, -0.2],
        vm_set=1.06,
        q_max=0.3,
        loss_fixed=0.001,
        loss_linear=0.01,
        loss_quadratic=0.02,
    ),
)


@pytest.fixture(scope="module")
def base():
    return pf.power_flow(GRID)


def test_frozen_devices_give_pypower_the_same_voltages(base):
    frozen = freeze_devices(GRID, base)
    close(pf.power_flow(frozen).generator_q, base.generator_q)
    v, _, _, success = pypower_flow(frozen)
    assert success
    close(base.v, v)
    converters = base.devices["vsc"]
    i = np.hypot(converters.p_drawn, converters.q_drawn)[:, 0] / base.vm[np.array([4, 8])]
    close(converters.p_drawn.sum(), np.sum(0.001 + 0.01 * i + 0.02 * i**2))
    close(base.generator_p.sum() - GRID.loads.p.sum(), base.losses + converters["loss"].sum())


def test_batch_equals_a_loop_and_a_failure_stays_alone(base):
    factor = np.random.default_rng(0).normal(1, 0.3, (24, len(GRID.loads)))
    factor[3], factor[7] = 50, 3  # no solution, and one far from the start
    p, q = factor * np.asarray(GRID.loads.p), factor * np.asarray(GRID.loads.q)
    solve = jax.vmap(lambda p, q: pf.power_flow(GRID.with_loads(p=p, q=q), start=base))
    batch = jax.device_get(solve(p, q))
    assert np.flatnonzero(batch.status).tolist() == [3]
    assert 0 < batch.devices["svc"].at_limit["b_max"].sum() < 23
    for member in range(24):
        alone = pf.power_flow(GRID.with_loads(p=p[member], q=q[member]))
        for name in ("vm", "va", "losses", "generator_q", "q_from"):
            close(getattr(batch, name)[member], getattr(alone, name), atol=2e-7)
        assert batch.member(member).devices["svc"].limits() == alone.devices["svc"].limits()


def test_gradient_through_free_and_binding_limits_with_a_shared_slack(base):
    def objective(x):
        grid = GRID.with_devices("svc", b_max=x["b_max"]).with_devices("tcpst", p_set=x["p"])
        grid = grid.with_devices("vsc", vm_set=x["vm"]).with_branches(x=x["x"])
        solution = pf.power_flow(grid, start=base, tol=1e-12, distributed_slack=True)
        return solution.losses + solution.vm[12] + solution.devices["tcpst"]["angle"][0]

    point = {"b_max": 0.01, "p": 0.85, "vm": 1.06, "x": GRID.branches.x}
    assert check_gradient(objective, point, step=1e-6)["b_max"] > 0


def test_contingencies_equal_single_solves():
    result = pf.contingency_analysis(GRID)
    assert result.converged.all()
    for branch in range(len(GRID.branches)):
        alone = pf.power_flow(GRID.with_branches(closed=np.arange(20) != branch))
        close(result.losses[branch], alone.losses)
        assert alone.devices["tcpst"].running[0] == (branch != 1)


def test_monte_carlo_holds_the_regulated_quantities():
    def outputs(solution):
        return {"held": solution.vm[8], "ordered": solution.p_from[1], "free": solution.p_from[0]}

    result = pf.monte_carlo(GRID, samples=64, load_std=0.05, outputs=outputs)
    assert result.failed == 0
    close([result["held"].mean, result["ordered"].mean, result["ordered"].std], [1.06, 0.85, 0])
    assert result["free"].std > 0.01


def test_transfer_capability(base):
    limits = {"limits": ["flow"]}
    found = pf.transfer_capability(GRID, 0, 3, method="ac", **limits)
    loads = GRID.loads.p + found.atc * (GRID.loads.bus == 3)
    there = pf.power_flow(GRID.with_loads(p=loads))
    close(there.loading.max(), 1, atol=1e-6)
    assert there.loading.argmax() == found.bottleneck
    frozen = pf.transfer_capability(freeze_devices(GRID, base), 0, 3, **limits)
    close(pf.transfer_capability(GRID, 0, 3, **limits).atc, frozen.atc)


def test_fixed_settings_remote_control_and_a_scheduled_link():
    grid = CASE14.add_devices(
        dv.STATCOM(bus=[9, 13], regulated_bus=[10, -1], control=["voltage", "source"], e_set=1.05),
        dv.SeriesSource(branch=6, control="voltage", v_set=0.02, angle_set=1.0),
        dv.ScheduledLink(
            from_bus=1,
            to_bus=11,
            from_control="reactive",
            p_set=0.3,
            p_max=0.1,
            loss_fixed=0.01,
            loss_linear=0.02,
            vm_to_set=1.06,
        ),
    ).with_devices("statcom", vm_set=1.06)
    solution = pf.power_flow(grid)
    close(
        [*solution.vm[np.array([10, 11])], solution.devices["statcom"]["e"][1]], [1.06, 1.06, 1.05]
    )
    link, source = solution.devices["scheduled_link"], solution.devices["series_source"]
    close(link.p_drawn[0], [0.1, -0.088])
    assert link.limits() == ["p_max"]
    close([source["v"][0], source["v_angle"][0] - solution.va[3]], [0.02, 1.0])
    close(solution.v, pypower_flow(freeze_devices(grid, solution))[0])
