import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pfjax as pf
from pfjax.stochastic.reliability import Enumeration, adequacy_gradients
from tests.reliability_examples import assert_near, five_bus

pytestmark = pytest.mark.slow
SMOOTHING = 0.55


@pytest.fixture(scope="module")
def case():
    """Example 3.2, moved off the kinks of its round numbers."""
    grid, outages = five_bus()
    grid = grid.with_loads(p=[1.613, 2.027, 3.741]).with_generators(p_max=[4.93, 6.07])
    return grid.with_branches(rating=[1.31, 1.52, 0.97, 4.71, 5.43]), outages


@pytest.fixture(scope="module")
def exact(case):
    return adequacy_gradients(*case, sampler=Enumeration(), smoothing_mw=100 * SMOOTHING)


def by_highs(grid, outages):
    """The levels of all 960 states, each component's chance in them, and their shedding."""
    pytest.importorskip("highspy")
    from experiments.adequacy_peer import Peer

    levels = np.array(list(itertools.product(range(5), range(6), *[range(2)] * 5)))
    modes = [*outages.generator_unavailability, *outages.branch_unavailability[:, None]]
    chances = [np.append(1 - q.sum(), q)[level] for q, level in zip(modes, levels.T, strict=True)]
    available = 1 - np.pad(outages.generator_share_lost, ((0, 0), (1, 0)))[[0, 1], levels[:, :2]]
    peer = Peer(grid)
    shed = peer.curtailments(available @ peer.unit_capacity, levels[:, 2:] == 0, np.ones(960))
    return levels, np.array(chances), shed


def test_slopes_match_finite_differences_of_highs(case, exact):
    grid, outages = case

    def indices(grid):
        _, chances, shed = by_highs(grid, outages)
        return np.array([876_000 * shed, np.minimum(shed / SMOOTHING, 1)]) @ chances.prod(axis=0)

    base, random = indices(grid), np.random.default_rng(0)
    for name, table, column in [
        ("capacity", "generators", "p_max"),
        ("load", "loads", "p"),
        ("rating", "branches", "rating"),
    ]:
        values = np.asarray(getattr(getattr(grid, table), column))
        change = 1e-5 * random.random(len(values))
        moved = indices(getattr(grid, f"with_{table}")(**{column: values + change}))
        found = [getattr(index, name).value @ change for index in (exact.eens_mwh, exact.lolp)]
        assert_allclose(found, moved - base, rtol=1e-4)


def test_derivatives_by_unavailability_are_differences_of_conditional_means(case, exact):
    levels, chances, shed = by_highs(*case)
    for index, values in [(exact.eens_mwh, 876_000 * shed), (exact.lolp, shed > 1e-8)]:
        found = [*index.generator_unavailability.value, *index.branch_unavailability.value[:, None]]
        for k, slopes in enumerate(found):
            means = np.bincount(levels[:, k], np.delete(chances, k, 0).prod(axis=0) * values)
            assert_allclose(slopes[: len(means) - 1], means[1:] - means[0], rtol=1e-7, atol=1e-9)


def test_the_ranking(case, exact):
    levels, chances, shed = by_highs(*case)
    best = exact.reinforcements().loc[1]
    assert (best["kind"], best["row"], best["at"], best["more"]) == (
        "branch",
        5,
        "3-5",
        "availability",
    )
    halved = chances.prod(axis=0) * np.where(levels[:, 6], 0.5, 0.975 / 0.95)
    assert best["eens_saved_mwh"] == pytest.approx(876_000 * (chances.prod(axis=0) - halved) @ shed)
    assert "availability of branch 5 (3-5)" in exact.summary().splitlines()[1]
    assert_allclose(exact.tables()["loads"]["eens_mwh_per_mw"], exact.eens_mwh.load.value / 100)
    assert pf.plot(exact).axes[0].patches[-1].get_width() == best["eens_saved_mwh"]


def test_unpaired_samples_agree_within_their_errors(case, exact):
    found = adequacy_gradients(*case, samples=30_000, paired=False, smoothing_mw=100 * SMOOTHING)
    for name in ("eens_mwh", "lolp"):
        for sampled, known in zip(getattr(found, name), getattr(exact, name), strict=True):
            seen = np.isfinite(sampled.value)
            assert np.sum(~seen) <= 1  # the first plant's fifth mode never occurs
            assert_near(
                type(known)(*(np.asarray(x)[seen] for x in sampled)), np.asarray(known.value)[seen]
            )
