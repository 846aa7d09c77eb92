import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from pypower.api import ppoption, rundcpf

import pfjax as pf
from pfjax.network.dc import DCConvention, dc_network, injections
from tests.pypower_case import pypower_case

CASE14 = pf.load("case14")


def solve(grid, convention=DCConvention.MATPOWER):
    return dc_network(grid, convention).solve(injections(grid, convention))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("name", ["case89pegase", "case300"])
def test_equals_pypower(name):
    grid = pf.load(name)
    grid = grid.with_buses(va=grid.buses.va + 0.3)
    expected, _ = rundcpf(pypower_case(grid), ppoption(VERBOSE=0, OUT_ALL=0))
    va, flow = solve(grid)
    np.testing.assert_allclose(va, np.radians(expected["bus"][:, 8]), atol=1e-10)
    np.testing.assert_allclose(flow, expected["branch"][:, 13] / grid.base_mva, atol=1e-9)


def test_other_conventions_are_matpowers_on_other_data():
    grid = CASE14.with_branches(shift=0.01 * np.arange(20)).with_shunts(g=0.1)
    plain, r, x = grid.with_branches(tap=1, shift=0), grid.branches.r, grid.branches.x
    np.testing.assert_allclose(
        solve(grid, DCConvention.TEXTBOOK).va, solve(plain.with_shunts(g=0)).va
    )
    np.testing.assert_allclose(
        solve(grid, DCConvention.PGLIB).va, solve(plain.with_branches(x=x + r**2 / x)).va
    )


@pytest.mark.slow
def test_every_outage_balances_what_stays_live(layer):
    def one(closed):
        grid = CASE14.with_branches(closed=closed).with_generators(p=0.3)
        network = dc_network(grid)
        va, flow = network.solve(injections(grid))
        return va, flow, network.energised, network.outflow(flow) - injections(grid)

    closed = ~np.eye(20, dtype=bool)
    va, flow, energised, imbalance = jax.jit(jax.vmap(one))(closed)
    assert np.argwhere(~energised).tolist() == [[13, 7]]
    assert va[13, 7] == 0 and not np.diag(flow).any()
    np.testing.assert_allclose((imbalance * energised)[:, 1:], 0, atol=1e-12)
    np.testing.assert_allclose(flow[4], one(closed[4])[1], atol=1e-12)


def test_each_island_holds_its_own_reference():
    grid = CASE14.with_branches(closed=np.arange(20) != 13)
    grid = grid.with_buses(kind=grid.buses.kind.at[7].set(pf.BusKind.SLACK))
    assert solve(grid).va[7] == grid.buses.va[7] != 0


@pytest.mark.parametrize("opened", [-1, 0, 13])
def test_ties_are_the_limit_of_equal_small_reactances(opened):
    tie = np.isin(np.arange(20), [0, 1, 4, 13, 17])  # a loop through the slack, a spur, a link
    grid = CASE14.with_branches(closed=np.arange(20) != opened).with_generators(p=0.3)
    x = grid.branches.x
    tied = solve(grid.with_branches(tie=tie, x=jnp.where(tie, 0, x)))
    for small in (solve(grid.with_branches(x=jnp.where(tie, least, x))) for least in (1e-8, 0)):
        np.testing.assert_allclose(tied.va, small.va, atol=1e-7)
        np.testing.assert_allclose(tied.flow, small.flow, atol=1e-6)


@pytest.mark.slow
def test_gradients():
    tied = CASE14.with_branches(tie=np.arange(20) == 17, closed=np.arange(20) != 13)

    def state(x, shift, p):
        return solve(tied.with_branches(x=x, shift=shift).with_loads(p=p))

    point = CASE14.branches.x, CASE14.branches.shift, CASE14.loads.p
    check_grads(jax.jit(state), point, order=1, eps=1e-6)


@pytest.mark.slow
def test_a_singular_member_spoils_no_other():
    grid = pf.Grid(
        pf.Buses(id=[1, 2], kind=[3, 1]),
        pf.Branches(from_bus=[0, 0], to_bus=[1, 1], x=0.1),
        pf.Generators(bus=[0]),
        pf.Loads(bus=[1], p=1.0),
    )

    def flows(x):
        return jax.vmap(lambda other: solve(grid.with_branches(x=[x, other])).flow[0])(
            jnp.array([0.3, -0.1])
        )

    np.testing.assert_allclose(flows(0.1), [0.75, np.nan])
    assert jax.grad(lambda x: flows(x)[0])(0.1) == pytest.approx(-0.3 / 0.4**2)
