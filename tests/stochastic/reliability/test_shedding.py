import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pfjax as pf
from pfjax.io.reliability import rts79
from pfjax.stochastic.reliability import FlowModel, least_shedding
from tests.reliability_examples import example

RTS = rts79().grid
STATES = example("rts79_states")["recomputed"]


def in_state(gen_out=(), branch_out=(), derating=1.0, **_):
    """Rows count from 1."""
    grid = RTS.with_generators(in_service=~np.isin(np.arange(1, 34), gen_out))
    closed = ~np.isin(np.arange(1, 39), branch_out)
    return grid.with_branches(closed=closed, rating=derating * np.asarray(RTS.branches.rating))


@pytest.mark.kernel
def test_the_kernel_equals_the_portable_search(instruction_set):
    random = np.random.default_rng(0)
    for state in STATES:
        grid = in_state(**state, derating=0.8).with_branches(shift=0.01 * random.normal(size=38))
        with pf.portable():
            known = least_shedding(grid)
        found = least_shedding(grid)
        assert found.converged
        assert_allclose(
            np.concatenate([found.shed, found.flow]),
            np.concatenate([known.shed, known.flow]),
            atol=1e-6,
        )


@pytest.mark.parametrize(("column", "derating"), [(0, 1.0), (1, 0.8)])
def test_states_of_rts(column, derating):
    found = [100 * float(least_shedding(in_state(**s, derating=derating)).total) for s in STATES]
    assert_allclose(found, [state["curtailment_MW"][column] for state in STATES], atol=1e-6)


@settings(max_examples=60)
@given(
    st.sets(st.integers(1, 33), max_size=8),
    st.sets(st.integers(1, 38), max_size=5),
    st.floats(0.7, 1),
)
def test_any_state_is_feasible_and_matches_highs(units, branches, derating):
    pytest.importorskip("highspy")
    from experiments.adequacy_peer import Peer

    grid = jax.device_get(in_state(list(units), list(branches), derating))
    found, peer = jax.device_get(least_shedding(grid)), Peer(grid)
    supply = grid.generators.in_service @ peer.unit_capacity
    assert found.total == pytest.approx(peer.solve(supply, grid.branches.closed), abs=1e-6)
    injection = np.bincount(grid.generators.bus, found.generator_p, 24) + found.shed - peer.demand
    assert_allclose(injection, found.flow @ peer.incidence, atol=1e-8)
    assert (np.abs(found.flow) <= grid.branches.closed * grid.branches.rating + 1e-8).all()


def test_shedding_is_shared_pro_rata_as_far_as_the_network_allows():
    demand = np.bincount(RTS.loads.bus, RTS.loads.p, 24)
    found = least_shedding(in_state([23, 24, 9]))
    assert_allclose(found.shed, demand * 3.45 / 28.5, atol=1e-9)
    assert "sheds 345.000 MW at 17 buses" in found.summary()
    # Line 7-8 is full, so shedding at bus 7 would help nobody.
    demand[6] = 0
    assert_allclose(least_shedding(in_state([23, 24])).shed, demand * 2.45 / 27.25, atol=1e-8)


def test_a_negative_load_is_a_source_that_may_be_spilled():
    grid = in_state([23, 24], [11])
    loads = np.array(grid.loads.p)
    loads[grid.loads.bus == 6], loads[0] = -1, -0.5
    # Bus 7 is cut off; the rest has 2305 MW for 2725, less bus 1's 108 and its 50 of export.
    assert float(least_shedding(grid.with_loads(p=loads)).total) == pytest.approx(2.62)


@pytest.mark.slow
class TestWithTheInteriorPoint:
    def test_network_flow_states_of_rts(self):
        grids = (in_state(**state, derating=0.8) for state in STATES)
        found = [least_shedding(grid, model=FlowModel.NETWORK_FLOW) for grid in grids]
        assert all(each.converged for each in found)
        known = [state["curtailment_MW"][2] for state in STATES]
        assert_allclose([100 * float(each.total) for each in found], known, atol=1e-4)
        for state, free in zip(STATES, found, strict=True):
            grid = in_state(**state, derating=0.8)
            shortfall = 28.5 - np.asarray(grid.generators.p_max) @ grid.generators.in_service
            assert shortfall - 1e-6 <= free.total <= least_shedding(grid).total + 1e-6

    def test_a_loop_flow_that_no_dispatch_relieves_is_reported(self):
        grid = in_state([23, 24])
        found = least_shedding(grid.with_branches(shift=1.0 * (np.arange(38) == 24)))
        assert not found.converged
        assert "at least 245.000 MW" in found.summary()


@pytest.mark.slow
def test_more_binding_ratings_than_the_portable_search_has_room_for():
    pytest.importorskip("highspy")
    from experiments.adequacy_peer import Peer

    grid = in_state(derating=0.2)
    peer, found = Peer(grid), least_shedding(grid)
    known = peer.solve(np.ones(33) @ peer.unit_capacity, np.ones(38, bool))
    assert np.isclose(np.abs(found.flow), grid.branches.rating).sum() > 8
    with pf.portable():
        assert_allclose([found.total, least_shedding(grid).total], known, atol=1e-6)


@pytest.mark.slow
def test_a_batch_of_gradients_matches_finite_differences():
    ring = pf.Grid(
        pf.Buses(id=[1, 2, 3, 4], kind=[3, 2, 1, 1]),
        pf.Branches(from_bus=[0, 1, 0, 3], to_bus=[1, 2, 3, 2], x=[0.1, 0.2, 0.15, 0]),
        pf.Generators(bus=[0, 1]),
        pf.Loads(bus=[1, 2]),
    )

    def total(x):
        grid = ring.with_generators(p_max=x[:2]).with_loads(p=x[2:4]).with_branches(rating=x[4:])
        return least_shedding(grid).total

    point = np.array([3, 0.4, 0.3, 1.7, 2, 2, 2, 0.9])  # the tie binds
    points = point + 1e-3 * np.vstack([np.zeros(8), np.eye(8)])
    values, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(total)))(points))
    assert values[0] == pytest.approx(1.7 - (0.9 * 0.45 + 0.1 * 0.1) / 0.3, abs=1e-6)
    assert_allclose(slopes[0], (values[1:] - values[0]) / 1e-3, atol=1e-4)
    assert np.count_nonzero(slopes[0]) == 4
