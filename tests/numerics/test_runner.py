"""The one runner gives what a loop gives, on any number of devices."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfjax as pf
from pfjax.numerics.batches.runner import map_cases


def power(shared, case):
    scale, exponent = shared
    return {"y": scale * case["x"] ** exponent, "pair": jnp.stack([case["x"], case["k"]])}


@pytest.mark.parametrize(("count", "batch", "per_call"), [(0, 8, 0), (5, 1, 0), (37, 8, 20)])
def test_it_is_a_loop_with_or_without_tracing(count, batch, per_call):
    cases = {"x": np.linspace(1, 2, count), "k": np.arange(count)}

    def run(scale):
        return map_cases(power, (scale, 3), cases, batch=batch, per_call=per_call)

    for found in (run(np.array(2.0)), jax.jit(run)(2.0)):
        np.testing.assert_allclose(found["y"], 2 * cases["x"] ** 3)
        np.testing.assert_array_equal(found["pair"][:, 1], cases["k"])
    assert jax.grad(lambda s: run(s)["y"].sum())(2.0) == pytest.approx((cases["x"] ** 3).sum())


def test_a_batch_does_not_wait_for_a_diverging_scenario_and_still_solves_slow_ones(layer):
    grid = pf.load("case9")
    base, scales = pf.power_flow(grid), np.r_[np.linspace(0.95, 1.05, 254), 2.3, 9]

    def solve(scale):
        flow = pf.power_flow(grid.with_loads(p=scale * grid.loads.p), start=base)
        return flow.vm, flow.converged

    vm, converged = jax.jit(jax.vmap(solve))(scales)
    assert np.flatnonzero(~converged).tolist() == [255]
    for member in (0, 254):
        np.testing.assert_allclose(vm[member], solve(scales[member])[0], atol=1e-7)


ON_EVERY_DEVICE = """
import json, jax, pfjax as pf
from pfjax.numerics.batches import runner
sizes, mesh_of = [], runner.mesh_of
runner.mesh_of = lambda devices: sizes.append(len(devices)) or mesh_of(devices)
outages = pf.contingency_analysis(pf.load("case30"))
grid = pf.load("two_area")
faults = pf.dynamics.screen_faults(grid, pf.load_models("two_area", grid), horizon=0.3, batch=2)
print(json.dumps([sizes, outages.vm_min.tolist() + faults.spread.tolist()]))
"""


@pytest.mark.slow
def test_outages_and_faults_use_four_devices_and_give_the_same_answers():
    def run(devices):
        variables = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
        command = [sys.executable, "-c", ON_EVERY_DEVICE]
        return json.loads(subprocess.check_output(command, env=variables))

    (one, alone), (four, shared) = run(1), run(4)
    assert (one, four) == ([1, 1], [4, 4])
    np.testing.assert_allclose(shared, alone, atol=1e-7)
