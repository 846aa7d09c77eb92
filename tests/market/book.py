"""The worked examples of chapter 4 of Wang, Song and Irving, Modern Power Systems Analysis."""

import json
from pathlib import Path

DATA = Path(__file__).parents[1] / "data" / "market"
CASE = DATA / "case5_opf.m"


def example(name):
    return json.loads((DATA / f"{name}.json").read_text())
