"""Intervals hold the exact value when losses are rare, or the result says that they are few."""

import itertools

import numpy as np
import pytest

import pfjax as pf
from pfjax.stochastic.reliability import CrossEntropy, Gibbs, Outages, Sequential, Sobol
from pfjax.stochastic.reliability.low_order import low_order_states

pytestmark = pytest.mark.filterwarnings("ignore::pfjax.CaseWarning")

# Three units of 0.5 pu feed 1.02 pu over two circuits. A unit's loss sheds little, and that of both
# circuits sheds everything.
FEEDER = pf.Grid(
    pf.Buses(id=[1, 2], kind=[3, 1]),
    pf.Branches(from_bus=[0, 0], to_bus=[1, 1], x=0.1, rating=1.1),
    pf.Generators(bus=[0, 0, 0], p_max=0.5),
    pf.Loads(bus=[1], p=1.02),
)
SAMPLES = 4096


def exact(unit, circuit):
    q, lolp, edns = np.repeat([unit, circuit], [3, 2]), 0, 0
    for out in itertools.product([0, 1], repeat=5):
        shed = max(1.02 - min(0.5 * (3 - sum(out[:3])), 1.1 * (2 - sum(out[3:]))), 0)
        chance = np.where(out, q, 1 - q).prod()
        lolp, edns = lolp + chance * (shed > 0), edns + chance * shed
    return lolp, edns


def study(unit, circuit, **options):
    outages = Outages(unit, circuit, generator_repair_hours=2, branch_repair_hours=2)
    return pf.adequacy(FEEDER, outages, **{"samples": SAMPLES} | options)


def slow(name, **options):
    return pytest.param(options, id=name, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"sampler": CrossEntropy()}, id="cross-entropy"),
        pytest.param({}, id="independent"),
        slow("control", control_variates=True),
        slow("both", sampler=CrossEntropy(), control_variates=True, relative_error=0.05),
        slow("sobol", sampler=Sobol()),
        slow("gibbs", sampler=Gibbs(burn_in=0)),
        slow("sequential", sampler=Sequential(), samples=64, load_profile=np.ones(64)),
    ],
)
@pytest.mark.parametrize("rates", [(0.004, 0.015), (2e-7, 6e-4)], ids=["1e-2", "1e-6"])
def test_intervals_hold(options, rates):
    results = [study(*rates, seed=seed, **options) for seed in range(25)]
    for name, value in zip(("lolp", "edns"), exact(*rates), strict=True):
        low, high = np.array([getattr(each, name).interval() for each in results]).T
        assert np.mean((low <= value) & (value <= high)) >= 0.88
    if isinstance(options.get("sampler"), CrossEntropy) or "control_variates" in options:
        assert np.mean([each.few_losses for each in results]) < 0.2


def test_few_losses_are_told_everywhere():
    with pytest.warns(pf.CaseWarning, match="Too few losses") as told:
        result = study(2e-7, 6e-4)
    assert len(told) == 1
    assert "Too few losses" in result.summary()
    assert result.tables()["run"].loc[SAMPLES].tolist() == [0, True]


def test_a_target_is_not_met_by_overlooking_the_severe_losses():
    results = [study(0.004, 0.015, seed=s, relative_error=0.15, samples=10**6) for s in range(8)]
    for each in results:
        assert each.reached_target
        assert each.edns.relative_error <= 0.15
        assert abs(each.edns.value - exact(0.004, 0.015)[1]) < 3 * each.edns.stderr


def test_states_are_listed_by_order_and_then_by_chance():
    chance = np.array([[0.9, 0.06, 0.04], [0.99, 0.01, 0], [1, 0, 0], [0.2, 0.8, 0]])
    states = low_order_states(chance, 100)
    assert len(np.unique(states, axis=0)) == len(states) == 12
    assert low_order_states(chance, 6)[[0, -1]].tolist() == [[0, 0, 0, 1], [1, 0, 0, 0]]
