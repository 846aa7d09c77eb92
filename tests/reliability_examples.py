"""The examples in data/reliability. `printed` is the publication's, `recomputed` independent."""

import functools
import json
from pathlib import Path

import numpy as np

import pfjax as pf
from pfjax.stochastic.reliability import Outages

DATA = Path(__file__).parent / "data" / "reliability"


def example(name):
    return json.loads((DATA / f"{name}.json").read_text())


@functools.cache
def five_bus(caps_mw=(500, 600), firm=False):
    """The grid and outages of Example 3.2, with each plant's states clipped at its cap."""
    inputs = example("ex3_2_monte_carlo")["inputs"]
    chance, lost = np.zeros((2, 5)), np.ones((2, 5))
    for row, (plant, cap) in enumerate(zip(inputs["plants"], caps_mw, strict=True)):
        available = np.minimum(plant["available_MW"][1:], cap)
        chance[row, : len(available)] = 0 if firm else plant["probability"][1:]
        lost[row, : len(available)] = 1 - available / cap
    outages = Outages(
        chance,
        inputs["branch_FOR"],
        generator_share_lost=lost,
        generator_repair_hours=20,
        branch_repair_hours=10,
    )
    return pf.load(DATA / "five_bus.m").with_generators(p_max=np.array(caps_mw) / 100), outages


def five_bus_exact():
    """LOLP and EENS of Example 3.2, from all its 960 states."""
    values = example("ex3_2_monte_carlo")["recomputed"]
    return values["LOLP"], values["EENS_MWh"]


def assert_near(estimate, value, stderr=0.0):
    """Within four combined standard errors."""
    assert np.all(np.abs(estimate.value - value) <= 4 * np.hypot(estimate.stderr, stderr))


def assert_precise(result, case):
    """LOLP, EDNS and any frequency agree with the precise indices of a case of RTS-79."""
    found = {"LOLP": result.lolp, "EDNS_MW": result.edns.times(100), "LOLF_per_8760h": result.lolf}
    for name, known in example("rts79_composite")[f"recomputed_{case}"]["precise"].items():
        if name != "samples":
            assert_near(found[name], known["mean"], known["se"])


def assert_intervals_cover(study, lolp, eens_mwh, seeds=100):
    """About 95 % of the intervals hold the exact value, and they are no wider than need be."""
    results = [study(seed) for seed in range(seeds)]
    for name, exact in {"lolp": lolp, "eens_mwh": eens_mwh}.items():
        values, errors = np.array([getattr(result, name) for result in results]).T
        scores = (values - exact) / errors
        assert np.mean(np.abs(scores) < 1.96) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / seeds)
        assert abs(scores.std() - 1) < 3.5 / np.sqrt(2 * seeds)
        assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(seeds)
    return results
