import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pfjax as pf
from pfjax.io.reliability import rts79
from pfjax.stochastic.reliability import Block, Gibbs, Outages, Sequential, adequacy
from tests.reliability_examples import assert_intervals_cover, assert_near, assert_precise

pytestmark = pytest.mark.slow

# A unit feeds 0.7 pu over two circuits of 0.6 pu each.
FEEDER = pf.Grid(
    pf.Buses(id=[1, 2], kind=[3, 1]),
    pf.Branches(from_bus=[0, 0], to_bus=[1, 1], x=0.1, rating=0.6),
    pf.Generators(bus=[0], p_max=1),
    pf.Loads(bus=[1], p=0.7),
)
CALM, STORM = Outages(0.02, [1e-3, 1e-3]), Outages(0.05, [0.9, 0.95])


def weather(state):
    calm, storm = CALM.log_probability(state), STORM.log_probability(state)
    return 3 + jnp.where(state.cause[0], jnp.log(0.1) + storm, jnp.log(0.9) + calm)


def under_weather(**options):
    sampler = Gibbs(weather, causes=1, chains=32, **options.pop("chain"))
    return adequacy(FEEDER, CALM, sampler=sampler, **options)


def test_chains_match_the_enumeration_of_a_dependent_law():
    lolp = edns = 0
    for (share, q), out in itertools.product(
        {0.9: [0.02, 1e-3, 1e-3], 0.1: [0.05, 0.9, 0.95]}.items(),
        itertools.product([0, 1], repeat=3),
    ):
        chance = share * np.where(out, q, 1 - np.array(q)).prod()
        shed = max(0.7 - (1 - out[0]) * 0.6 * (2 - out[1] - out[2]), 0)
        lolp, edns = lolp + chance * (shed > 0), edns + chance * shed
    chain = {"blocks": [Block(branches=[0, 1], causes=[0])], "burn_in": 28}
    results = assert_intervals_cover(
        lambda seed: under_weather(samples=32 * 228, seed=seed, chain=chain), lolp, edns * 876_000
    )
    assert np.mean([result.chains.mixed for result in results]) > 0.9
    assert np.isnan(results[0].lolf.value)

    # A block that holds nothing leaves the chains stuck in the weather they began in.
    stuck = under_weather(samples=32 * 228, chain=chain | {"blocks": [Block()]})
    assert stuck.chains.r_hat["lolp"] > 1.05
    assert stuck.chains.effective_samples["lolp"] < stuck.samples / 10
    assert "have not mixed" in stuck.summary()


def test_example_3_3_gains_nothing_over_independent_draws():
    result = adequacy(*rts79()[:2], samples=50_000, sampler=Gibbs(burn_in=10))
    assert_precise(result, "peak")
    assert result.chains.mixed
    # The book claims the worth of seven times as many.
    assert 0.6 < result.chains.effective_samples["lolp"] / result.samples < 1.7


def test_sequential_years_match_the_hourly_chain_in_closed_form():
    outages = Outages(
        [[0.1, 0.05]], generator_repair_hours=[[8, 4]], generator_share_lost=[[1, 0.5]]
    )
    profile = np.tile([0.5, 0.5, 0.8, 0.8, 0.8], 25)  # half the unit serves only the lower load

    def study(seed):
        options = {"load_profile": profile, "sampler": Sequential(), "samples": 128}
        return adequacy(FEEDER, outages, seed=seed, **options)

    chance, loads = np.array([0.85, 0.1, 0.05]), 0.7 * profile
    shed = (loads[:, None] - [1, 0, 0.5]).clip(0)
    lolp, eens = np.mean((shed > 0) @ chance), 100 * np.sum(shed @ chance)
    results = assert_intervals_cover(study, lolp, eens)

    up, down = np.array([1 / 8, 1 / 4]), np.array([0.1 / 8, 0.05 / 4]) / 0.85
    rates = np.array([[-down.sum(), *down], [up[0], -up[0], 0], [up[1], 0, -up[1]]])
    hourly = np.linalg.matrix_power(np.eye(3) + rates / 2**20, 2**20)
    lolf = np.einsum("i,hi,ij,hj", chance, np.roll(shed == 0, 1, axis=0), hourly, shed > 0)
    for name, exact in {"lolf": lolf, "duration_hours": 125 * lolp / lolf}.items():
        values, errors = np.array([getattr(result, name) for result in results]).T
        assert_near(type(results[0].lolp)(values.mean(), values.std() / 10), exact)
        assert_allclose(errors.mean(), values.std(), rtol=0.25)
