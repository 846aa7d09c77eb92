"""The book's own plain recipe, run on our derivatives and factors, takes the book's steps."""

import jax
import jax.numpy as jnp
import numpy as np

import pfjax as pf
from pfjax.market.formulation import Formulation
from pfjax.market.options import FlowLimit, Options
from pfjax.market.start import Guess
from pfjax.numerics.optimisation.kkt import Linearisation
from tests.market.book import CASE, example

KNOWN = example("example1_iterations")
# Where the book's twelve columns are among five buses' (θ, V) and two units' (P, Q).
COLUMNS = [0, 1, 2, 3, 5, 6, 7, 9, 10, 12, 11, 13]


@jax.jit
def program_of(grid):
    given = {name: jnp.array(KNOWN["inputs"][f"{name}0"]) for name in ("va", "vm", "pg", "qg")}
    start = Guess(jnp.c_[given["va"], given["vm"]], jnp.c_[given["pg"], given["qg"]])
    return Formulation(grid, Options(flow_limit=FlowLimit.ACTIVE), start=start).builder.build()


@jax.jit
def newton_step(program, x, multipliers, compliance, target):
    rows = program.evaluate(x)[1]
    linear = Linearisation.of(program, x, multipliers, 1.0)
    dx, change, _ = linear.factor(compliance, 0.0).solve(-linear.gradient, target - rows, 0.0)
    return dx, change, rows + linear.multiply(dx, change)[1]


def test_the_book_s_recipe_takes_its_seventeen_steps():
    program = program_of(pf.load(CASE))
    x, lower, upper = (np.asarray(a) for a in (program.start, program.lower, program.upper))
    equal, ranged = lower == upper, np.isfinite(lower) & (lower < upper)
    low, high = lower[ranged], upper[ranged]
    assert len(low) == 19
    slack, z, multipliers = np.ones((2, 19)), np.array([[1.0] * 19, [0.5] * 19]), 0.0 * equal
    steps, gaps = [], []
    while (gap := np.sum(slack * z)) > 1e-6 and len(gaps) < 30:
        mu, stiffness = 0.1 * gap / slack.size, z / slack
        multipliers[ranged] = z[1] - z[0]
        compliance, target = np.where(equal, 1e-14, 1e20), np.where(equal, lower, 0)
        compliance[ranged] = 1 / stiffness.sum(axis=0)
        pulls = stiffness * [low, high] + [[1], [-1]] * (mu / slack)
        target[ranged] = compliance[ranged] * pulls.sum(axis=0)
        dx, change, rows = map(np.asarray, newton_step(program, x, multipliers, compliance, target))
        d_slack = np.array([rows[ranged] - low, high - rows[ranged]]) - slack
        dz = mu / slack - z - stiffness * d_slack
        primal, dual = (0.9995 / max(1, (-d / v).max()) for d, v in ((d_slack, slack), (dz, z)))
        x, slack = x + primal * dx.reshape(x.shape), slack + primal * d_slack
        z, multipliers = z + dual * dz, multipliers + dual * change * equal
        steps.append(dx[COLUMNS])
        gaps.append(gap)
    assert len(steps) == KNOWN["printed"]["iterations"]
    np.testing.assert_allclose(steps[:3], KNOWN["printed"]["newton_steps"], atol=0.06)
    np.testing.assert_allclose(steps[:3], KNOWN["recomputed"]["newton_steps"], atol=1e-6)
    np.testing.assert_allclose(
        gaps, KNOWN["recomputed"]["gap"], rtol=1e-4, atol=1e-6
    )  # the book's stop
