"""Example 3.4 of Wang, Song and Irving: the IEEE 14-bus system with random injections."""

import json
from pathlib import Path

import numpy as np

import pfjax as pf
from pfjax.stochastic import Discrete, GeneratorP, LoadP, LoadQ, Normal

FOLDER = Path(__file__).parents[1] / "data" / "stochastic"
EXAMPLE = json.loads((FOLDER / "ex3_4_probabilistic_load_flow.json").read_text())
GRID = pf.load(FOLDER / "ieee14_plf.m")
# The outputs whose tails are on record, as the solution's field and position.
WATCHED = {"V4": ("vm", 3), "V9": ("vm", 8), "P12_pu": ("p_from", 0), "P56_pu": ("p_from", 9)}


def inputs():
    """The plants of buses 1 and 2, then P and Q of bus 9, then P and Q of the other loads."""
    given, ids = EXAMPLE["inputs"], GRID.buses.id[GRID.loads.bus].tolist()
    plants = [
        GeneratorP(Discrete.units(plant["units"], plant["unit_MW"] / 100, plant["FOR"]), row)
        for row, plant in enumerate(given["plants"])
    ]
    steps, rows = given["bus9_load"], [ids.index(int(bus)) for bus in given["normal_load"]]
    p, p_spread, q, q_spread = np.transpose(list(given["normal_load"].values()))
    return [
        *plants,
        LoadP(Discrete(np.divide(steps["P_MW"], 100), steps["probability"]), ids.index(9)),
        LoadQ(Discrete(np.divide(steps["Q_Mvar"], 100), steps["probability"]), ids.index(9)),
        LoadP(Normal(p / 100, p_spread * p / 100), rows),
        LoadQ(Normal(q / 100, q_spread * np.abs(q) / 100), rows),
    ]
