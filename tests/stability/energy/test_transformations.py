"""Gradients, batches, screening and the redispatch example."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfjax as pf
from experiments.redispatch_for_clearing import redispatch
from pfjax.stability import EnergyStatus, energy_margin, screen_by_energy
from tests.energy_examples import columns, faults, system

pytestmark = pytest.mark.slow

GRID, MACHINES = system("wscc9")
START = {"p": np.asarray(GRID.generators.p), "x": np.asarray(GRID.branches.x), "h": MACHINES.h}
BUSES, OPENED = np.array([6, 8, 6]), np.array([2, 5, 7])  # the last leaves an island


@jax.jit
@jax.value_and_grad
def weighted(values, weights):
    """Any sum of a batch's margins and times, so that one program serves all the tests."""
    grid = GRID.with_generators(p=values["p"]).with_branches(x=values["x"])

    def member(bus, branch):
        found = energy_margin(grid, MACHINES.replace(h=values["h"]), bus, open_branches=branch)
        each = jnp.stack([found.margin, found.cct_s, found.exit_cct_s, found.normalised_margin])
        return jnp.where(found.converged, each, 0)

    return jnp.sum(weights * jax.vmap(member)(BUSES, OPENED))


def only(member, output):
    return np.outer(np.eye(3)[member], np.eye(4)[output])


@pytest.mark.parametrize("output", range(4))
def test_gradients_of_the_whole_chain_beside_a_failed_member(output):
    weights, random = only(0, output) + only(1, output) + only(2, output), np.random.default_rng(0)
    gradient = weighted(START, weights)[1]
    for name, value in START.items():
        along = 1e-5 * value * random.standard_normal(value.shape)
        up, down = (weighted(START | {name: value + h * along}, weights)[0] for h in (1, -1))
        assert abs(up - down) > 1e-9
        np.testing.assert_allclose(2 * gradient[name] @ along, up - down, rtol=1e-4)


def test_a_batch_is_a_loop():
    for member in range(2):
        alone = energy_margin(GRID, MACHINES, BUSES[member], open_branches=OPENED[member])
        np.testing.assert_allclose(weighted(START, only(member, 1))[0], alone.cct_s, rtol=1e-8)


def test_redispatch_lengthens_the_simulated_time():
    def time_and_slope(p):
        time, gradient = weighted(START | {"p": p}, only(0, 1))
        return time, gradient["p"]

    p = redispatch(time_and_slope, START["p"], 0.22)
    assert p[1] < START["p"][1] and p[0] == START["p"][0]
    found = pf.critical_clearing_time(GRID.with_generators(p=p), MACHINES, 6, open_branches=[2])
    assert found.cct_s == pytest.approx(0.22, rel=0.08)


def test_screen_of_the_50_machine_faults():
    buses, options = columns("ieee50")
    expected = {
        key: np.array([fault[key] for fault in faults("ieee50").values()])
        for key in ("cct_direct", "cct_pebs", "cct_simulated_3s", "normalised_margin")
    }
    # The same faults twice again: well beyond the simulated limit, and just inside it.
    critical = expected["cct_simulated_3s"]
    times = np.concatenate([options["clearing_s"], 1.7 * critical, 0.95 * critical, [0.1]])
    grid = system("ieee50")[0]
    ends = np.stack([grid.branches.from_bus, grid.branches.to_bus])
    hanging = np.intersect1d(np.flatnonzero(np.bincount(ends.ravel()) == 1), grid.generators.bus)
    radial = np.flatnonzero(np.isin(ends, hanging).any(axis=0))[0]  # a unit's only branch
    opened = [*options["open_branches"] * 3, radial]
    screen = screen_by_energy(
        *system("ieee50"),
        np.resize(buses, 25),
        open_branches=opened,
        clearing_s=times,
        max_spread=2 * np.pi,
        batch=9,
    )
    np.testing.assert_allclose(screen.cct_s[:8], expected["cct_direct"], atol=5e-4)
    smaller = np.minimum(expected["cct_direct"], expected["cct_pebs"])
    np.testing.assert_allclose(screen.estimate_s[:8], smaller, atol=1e-3)
    assert screen.stable[:24].tolist() == (times[:24] < np.tile(critical, 3)).tolist()
    assert np.flatnonzero(screen.simulated[:8]).tolist() == [0, 1, 3, 5]
    assert not screen.simulated[8:16].all() and screen.simulated[16:].all()
    assert screen.energy_status[-1] == EnergyStatus.ISLANDED
    assert (
        screen.order[screen.order < 8].tolist() == expected["normalised_margin"].argsort().tolist()
    )
    assert "25 faults" in str(screen) and pf.plot(screen).axes[0].collections
