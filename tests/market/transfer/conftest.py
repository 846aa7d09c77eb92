import jax
import numpy as np
import pytest

import pfjax as pf
from tests.transfer_reference import BOOK_CASE


@pytest.fixture(scope="session")
def book():
    return pf.load(BOOK_CASE)


@pytest.fixture(scope="session")
def case39():
    """With capacity to spare, so that branches limit most transfers."""
    grid = pf.load("case39")
    return grid.with_generators(p_max=2 * grid.generators.p_max)


@pytest.fixture(scope="session")
def check_gradient():
    """Compares the gradient by ratings, reactances, outputs and capacities with differences."""

    def check(atc, grid, step=1e-6, rtol=1e-5):
        def changed(values):
            rating, x, p, p_max = values
            return atc(grid.with_branches(rating=rating, x=x).with_generators(p=p, p_max=p_max))

        branches, units, random = grid.branches, grid.generators, np.random.default_rng(0)
        point = [np.asarray(v) for v in (branches.rating, branches.x, units.p, units.p_max)]
        gradient, slopes = jax.jit(jax.grad(changed))(point), []
        for column, values in enumerate(point):
            way = np.nan_to_num(values, posinf=0) * random.uniform(0.2, 1, len(values))
            up, down = (
                changed([*point[:column], values + sign * step * way, *point[column + 1 :]])
                for sign in (1, -1)
            )
            slopes.append(np.asarray(gradient[column]) @ way)
            assert slopes[-1] == pytest.approx(float(up - down) / (2 * step), rel=rtol, abs=rtol)
        return slopes

    return check
