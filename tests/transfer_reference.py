"""Transfer capability from PYPOWER's dense PTDF and SciPy's HiGHS, to check ours against."""

import json
from pathlib import Path

import numpy as np
from pypower.makePTDF import makePTDF
from scipy.optimize import linprog

from tests.pypower_case import pypower_case

DATA = Path(__file__).parent / "data" / "transfer"
BOOK_CASE = DATA / "case5_atc.m"
EXAMPLE = json.loads((DATA / "example4_atc.json").read_text())
PAIRS = np.array(EXAMPLE["inputs"]["pairs"]) - 1


class Dense:
    """A connected grid with b = 1/x."""

    def __init__(self, grid):
        case, units = pypower_case(grid), grid.generators
        case["branch"][:, 8:10] = 0
        slack, size = int(np.argmax(case["bus"][:, 1] == 3)), len(grid.buses)
        self.ptdf = makePTDF(grid.base_mva, case["bus"], case["branch"], slack)
        output, least, most = (
            np.bincount(units.bus, np.where(units.in_service, values, 0), size)
            for values in (units.p, units.p_min, units.p_max)
        )
        load = case["bus"][:, 2] / grid.base_mva
        output[slack] += load.sum() - output.sum()
        self.flow, self.rating = self.ptdf @ (output - load), np.asarray(grid.branches.rating)
        self.up, self.down = most - output, np.maximum(output - least, 0)

    def margins(self, source, sink):
        factor = self.ptdf[:, source] - self.ptdf[:, sink]
        with np.errstate(divide="ignore", invalid="ignore"):
            margins = (np.sign(factor) * self.rating - self.flow) / factor
        return np.where(np.abs(factor) > 1e-8, margins, np.inf)

    def atc1(self, source, sink):
        if (np.abs(self.flow) > self.rating + 1e-7).any() or self.up.min() < 0:
            return 0.0
        return min(self.margins(source, sink).min(), self.up[source])

    def atc2(self, source, sink):
        rated = np.isfinite(self.rating)
        rows = np.c_[self.ptdf, self.ptdf[:, source] - self.ptdf[:, sink]][rated]
        bounds = np.r_[np.c_[-self.down, self.up], [[0, self.up[source]]]]
        bounds[source] = 0
        is_transfer = np.arange(len(bounds)) == len(self.up)
        found = linprog(
            -1.0 * is_transfer,
            np.r_[rows, -rows],
            np.r_[(self.rating - self.flow)[rated], (self.rating + self.flow)[rated]],
            1.0 * ~is_transfer[None],
            [0],
            bounds,
        )
        return -found.fun if found.success else 0.0
