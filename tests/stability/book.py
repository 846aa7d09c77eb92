"""The nine-bus system of Examples 8.1 and 8.2."""

import json
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

import pfjax as pf
from pfjax.dynamics import GENCLS, AbstractExciter, FourthOrderMachine, Models
from pfjax.grid.elements import Values
from pfjax.grid.table import table, value

DATA = Path(__file__).parents[1] / "data"
# Our states in the book's order, which lists each unit's machine and then its exciter.
ORDER = np.array([0, 1, 2, 3, 4, 5, 10, 11, 12, 6, 7, 8, 9, 13, 14, 15])


@table
class BookExciter(AbstractExciter):
    """A transducer, an amplifier and then a lead-lag. SEXS has the same modes but other states."""

    ka: Values = value()
    tr: Values = value("s")
    ta: Values = value("s")
    tb: Values = value("s")
    tc: Values = value("s")

    states = ("efd", "vr", "sensed")

    def initialise(self, s):
        return {"efd": s.efd, "vr": s.efd, "sensed": s.vc}, s.vc + s.efd / self.ka - s.vs

    def evaluate(self, x, reference, s):
        vr = (self.ka * (reference + s.vs - x["sensed"]) - x["vr"]) / self.ta
        efd = (x["vr"] + self.tc * vr - x["efd"]) / self.tb
        return {"efd": efd, "vr": vr, "sensed": (s.vc - x["sensed"]) / self.tr}, x["efd"]


def example(name):
    return json.loads((DATA / "small_signal" / f"{name}.json").read_text())


def nine_bus():
    models = Models(
        GENCLS(generator=[0], h=23.64, d=1, xd1=0.0608),
        FourthOrderMachine(
            generator=[1, 2],
            h=[6.4, 3.01],
            d=1,
            xd=[0.8958, 1.3125],
            xd1=[0.1198, 0.1813],
            xq=[0.8645, 1.2578],
            xq1=[0.1969, 0.25],
            td1=[6.0, 5.89],
            tq1=[0.535, 0.6],
        ),
        BookExciter(generator=[1, 2], ka=200, tr=0.03, ta=0.02, tb=10, tc=1),
    )
    return pf.load(DATA / "dynamics/wscc9.m"), models


def complexes(pairs):
    return np.asarray(pairs) @ [1, 1j]


def assert_same_spectrum(found, expected, tol):
    assert len(found) == len(expected)
    distance = np.abs(np.subtract.outer(found, expected))
    assert distance[linear_sum_assignment(distance)].max() < tol
