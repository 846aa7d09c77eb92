"""How often the 95 % intervals of adequacy hold the exact LOLP and EENS, over many seeds.

python experiments/adequacy_coverage.py [SAMPLER ...] [--seeds N]

A cell gives the intervals that hold, of whichever index does worse, and in brackets the results
that say that too few losses carry them.
"""

import argparse
import warnings
from typing import Any

import numpy as np
from harness import print_header, print_row

import pfjax as pf
from pfjax.stochastic import reliability as r

SAMPLES = 2**14
OPTIONS: dict[str, dict[str, Any]] = {
    "independent": {},
    "independent, control": {"control_variates": True},
    "sobol": {"sampler": r.Sobol()},
    "sobol, control": {"sampler": r.Sobol(), "control_variates": True},
    "cross-entropy": {"sampler": r.CrossEntropy()},
    "cross-entropy, control": {"sampler": r.CrossEntropy(), "control_variates": True},
    "cross-entropy, to 5 %": {"sampler": r.CrossEntropy(), "relative_error": 0.05},
    "independent, to 20 %": {"relative_error": 0.2, "samples": 4 * SAMPLES},
    "gibbs": {"sampler": r.Gibbs(burn_in=0, chains=64)},
    "sequential": {"sampler": r.Sequential(), "samples": 64, "load_profile": np.ones(255)},
}


def ring(scale: float) -> tuple[pf.Grid, r.Outages]:
    """Six buses and 2¹⁷ states, of which 3 % are listed. Rare losses come from the network."""
    grid = pf.Grid(
        pf.Buses(id=range(1, 7), kind=[3, 2, 2, 2, 2, 2]),
        pf.Branches(
            from_bus=[0, 1, 2, 3, 4, 5, 0, 1, 0],
            to_bus=[1, 2, 3, 4, 5, 0, 3, 4, 2],
            x=[0.1, 0.2, 0.15, 0.1, 0.2, 0.1, 0.25, 0.2, 0.2],
            rating=1.2,
        ),
        pf.Generators(bus=[0, 0, 0, 1, 2, 3, 4, 5], p_max=[1, 1, 0.8, 0.6, 0.5, 0.4, 0.6, 0.3]),
        pf.Loads(bus=[1, 2, 3, 4, 5], p=[0.5, 0.8, 0.7, 0.4, 0.6]),
    )
    hours = {"generator_repair_hours": 20.0, "branch_repair_hours": 5.0}
    return grid, r.OutageRates(0.05 * scale, 0.02 * scale, **hours)


def coverage(case: Any, exact: r.Adequacy, options: dict[str, Any], seeds: int) -> str:
    held, told = np.zeros(2, int), 0
    for seed in range(seeds):
        result = pf.adequacy(*case, seed=seed, **{"samples": SAMPLES} | options)
        for place, name in enumerate(("lolp", "edns")):
            low, high = getattr(result, name).interval()
            held[place] += low <= getattr(exact, name).mean <= high
        told += int(result.few_losses)
    return f"{held.min()} ({told})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samplers", nargs="*", default=list(OPTIONS))
    parser.add_argument("--seeds", type=int, default=100)
    given = parser.parse_args()
    warnings.simplefilter("ignore", pf.CaseWarning)
    cases = [ring(scale) for scale in (1, 0.045)]
    exact = [pf.adequacy(*case, sampler=r.Enumeration()) for case in cases]
    print_header("Sampler", *(f"LOLP {each.lolp.mean:.1e}" for each in exact))
    for name in given.samplers:
        pairs = zip(cases, exact, strict=True)
        print_row(name, *(coverage(*pair, OPTIONS[name], given.seeds) for pair in pairs))
