import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfjax as pf
from pfjax.powerflow.decoupled import FastDecoupled
from pfjax.powerflow.solution import PowerFlowStatus
from pfjax.security import decoupled_outage
from tests.network_examples import Example


def test_the_five_bus_case_of_the_notes_without_line_4_5():
    example = Example("notes5_variants")
    expected = example.recomputed["outage"]
    found = decoupled_outage(example.grid(), 2, tol=1e-11)
    np.testing.assert_allclose(found.vm, expected["vm"], atol=1e-9)
    np.testing.assert_allclose(np.degrees(found.va), expected["va_deg"], atol=1e-8)
    np.testing.assert_allclose(np.c_[found.p_from, found.q_from], expected["S_from"], atol=1e-9)
    assert float(found.losses) == pytest.approx(expected["loss"], abs=1e-9)


@pytest.mark.slow
def test_takes_the_steps_of_factoring_afresh_islands_included():
    grid, solver = pf.load("case39"), FastDecoupled("BX")
    grid = grid.with_branches(closed=np.arange(46) != 5)
    pairs = np.array([(k, k) for k in range(46)] + [(2, 7), (21, 26), (42, 43)])
    closed = np.asarray(grid.branches.closed) & (np.arange(46) != pairs[:, :, None]).all(axis=1)
    start = grid.buses
    found = jax.vmap(lambda lost: decoupled_outage(grid, lost, variant="BX", start=start))(pairs)
    afresh = jax.vmap(
        lambda each: pf.power_flow(grid.with_branches(closed=each), solver=solver, start=start)
    )(closed)
    found, afresh = jax.tree.map(np.asarray, (found, afresh))
    np.testing.assert_array_equal(found.status, afresh.status)
    assert found.converged[13]  # the slack bus is cut off, and another takes over
    assert (found.status == PowerFlowStatus.ISLANDED).sum() >= 5
    np.testing.assert_allclose(found.vm, afresh.vm, atol=1e-7)
    np.testing.assert_allclose(found.p_from, afresh.p_from, atol=1e-6)
    assert np.abs(found.iterations - afresh.iterations)[found.converged].max() <= 1


@pytest.mark.slow
def test_a_gradient_beside_a_member_that_names_no_branch():
    grid = Example("notes5_variants").grid()

    @jax.jit
    @jax.value_and_grad
    def losses(x):
        changed = grid.with_branches(x=x)
        each = jax.vmap(lambda k: decoupled_outage(changed, k, start=grid.buses, tol=1e-11).losses)
        return jnp.nansum(each(jnp.array([2, 5])))

    x, step = np.asarray(grid.branches.x), 1e-7 * np.arange(1, 6)
    value, gradient = losses(x)
    assert float(value) == pytest.approx(Example("notes5_variants").recomputed["outage"]["loss"])
    difference = (losses(x + step)[0] - losses(x - step)[0]) / 2
    assert float(gradient @ step) == pytest.approx(float(difference), rel=1e-4)
