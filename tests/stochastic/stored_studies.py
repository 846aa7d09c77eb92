"""Every kind of study that a version 1 checkpoint could hold.

Release 47cb022 wrote data/checkpoints by running this file with that folder as its argument.
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np

import pfjax as pf
from pfjax import stochastic
from pfjax.stochastic import reliability

GRID = pf.Grid(
    pf.Buses(id=[1, 2, 3], kind=[3, 2, 1]),
    pf.Branches(from_bus=[0, 0, 1], to_bus=[1, 2, 2], r=0.01, x=0.1, rating=0.75),
    pf.Generators(bus=[0, 1], p=0.5, p_max=[1.5, 0.5]),
    pf.Loads(bus=[1, 2], p=[0.25, 0.75], q=0.1),
)
OUTAGES = reliability.Outages(0.125, 0.125, generator_repair_hours=4, branch_repair_hours=2)
INPUTS = [
    stochastic.Correlated(stochastic.LoadScale(stochastic.Normal(1, 0.05)), 0.25),
    stochastic.LoadP(stochastic.Discrete([0.2, 0.3], [0.5, 0.5]), [0]),
    stochastic.LoadQ(stochastic.Normal(0.1, 0.01), [1]),
    stochastic.GeneratorP(stochastic.Normal(0.5, 0.1), [1]),
    stochastic.Injection(stochastic.Normal(0.1, 0.02), [2], q_per_p=0.1),
    stochastic.BranchOutages(0.125, [0]),
    stochastic.GeneratorOutages(0.125, [1]),
]


def own_sample(data, key, index):
    return {"load": data["draw"](key) + data["grid"].loads.p.sum()}


def scaled(grid, key):
    return grid.loads.p[0] * jax.random.normal(key)


def own(**options):
    data = {"grid": GRID, "draw": jax.tree_util.Partial(scaled, GRID)}
    return stochastic.run_samples(own_sample, data, **options)["load"].mean


def series(samples, **options):
    factors = np.arange(4, 8)[:, None] / 8
    columns = GRID.loads.p, GRID.loads.q, GRID.generators.p
    hours = pf.io.Scenarios(tuple("abcd"), *(factors * np.asarray(x) for x in columns))
    return stochastic.time_series(GRID, hours, **options)["losses"].mean


def adequacy(**choices):
    return lambda **options: pf.adequacy(GRID, OUTAGES, **choices, **options).edns.value


def chains(samples, **options):
    return adequacy(sampler=reliability.Gibbs(chains=16, burn_in=2))(samples=2048, **options)


def gradients(**options):
    return reliability.adequacy_gradients(GRID, OUTAGES, **options).eens_mwh.value.value


STUDIES = {
    "own": own,
    "inputs": lambda **options: pf.monte_carlo(GRID, INPUTS, **options)["losses"].mean,
    "series": series,
    "transfer": lambda **options: stochastic.monte_carlo_transfer(GRID, 0, 2, **options).atc.mean[
        0
    ],
    "control": adequacy(control_variates=True),
    "sobol": adequacy(sampler=reliability.Sobol()),
    "cross-entropy": adequacy(sampler=reliability.CrossEntropy(1, 128)),
    "enumeration": adequacy(sampler=reliability.Enumeration()),
    "sequential": adequacy(sampler=reliability.Sequential(), load_profile=[1.0, 0.5] * 12),
    "gibbs": chains,
    "gradients": gradients,
}

if __name__ == "__main__":
    folder, answers = Path(sys.argv[1]), {}
    for name, study in STUDIES.items():
        study(samples=256, chunk=128, checkpoint=folder / f"{name}.npz")
        answers[name] = float(study(samples=512, chunk=128))
        np.savez_compressed(folder / f"{name}.npz", **dict(np.load(folder / f"{name}.npz")))
    (folder / "answers.json").write_text(json.dumps(answers, indent=1) + "\n")
