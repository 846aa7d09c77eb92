"""Copies of one formulation, coupled by a ramp limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pfjax as pf
from pfjax.market.copies import Copies
from pfjax.market.formulation import Formulation
from pfjax.market.options import Options
from pfjax.optimize import Terms, interior_point
from pfjax.security import DCConvention

# A cheap unit behind a line and a tie, and a dear one at the load. The line loses nothing.
GRID = pf.Grid(
    pf.Buses(id=[1, 2, 3], kind=[3, 1, 2], vm_min=0.95, vm_max=1.05),
    pf.Branches(from_bus=[0, 1], to_bus=[1, 2], x=[0.1, 0], rating=3.0),
    pf.Generators(bus=[0, 2], p_min=0, p_max=2, q_min=-1, q_max=1),
    pf.Loads(bus=[2], p=1.0),
    costs=pf.Costs(coefficients=[[0, 10], [0, 30]]),
)


def dispatch(loads, ramp, options):
    hours = Copies(lambda p: Formulation(GRID.with_loads(p=p), options), loads)
    pairs = np.column_stack([hours.unit[:-1, 0], hours.unit[1:, 0]])
    hours.builder.add_elements(
        lambda x, _: Terms(limits=x[1, 0] - x[0, 0]), pairs, lower=-ramp, upper=ramp
    )
    return hours.solutions(interior_point(hours.builder.build()))


@pytest.mark.slow
def test_two_hours_coupled_by_a_ramp_limit():
    def cost(ramp):
        found = dispatch(jnp.array([0.5, 1.5]), ramp, Options(DCConvention.MATPOWER))
        return found.objective.sum(), found

    slope, found = pf.jit(jax.grad(cost, has_aux=True))(0.3)
    assert found.converged.all()
    assert_allclose(found.generator_p, [[0.5, 0], [0.8, 0.7]], atol=1e-6)
    assert_allclose(found.objective, [5, 29], atol=1e-5)
    # More load in the first hour lets the cheap unit replace the dear one in the second.
    assert_allclose(found.price[:, 2], [10 - 20, 30], atol=1e-5)
    assert_allclose(slope, -20, atol=1e-5)


@pytest.mark.slow
def test_more_copies_make_no_more_code():
    def operations(hours):
        solve = pf.jit(lambda loads: dispatch(loads, 0.3, Options()))
        return solve.lower(np.ones(hours)).as_text().count("stablehlo.")

    assert operations(24) <= 1.02 * operations(3)
