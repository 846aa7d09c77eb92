import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pfjax import CaseError, load
from tests.io.balance import mismatch


def test_every_field_reaches_the_grid(load_text, sample):
    grid = load_text(sample("valley.cdf"), "valley.txt")
    buses, units, lines = grid.buses, grid.generators, grid.branches
    assert (grid.base_mva, buses.name[2]) == (50, "Town 2    LV")
    assert (buses.id.tolist(), buses.kind.tolist()) == ([1, 2, 7, 9], [3, 2, 1, 1])
    assert_allclose(np.degrees(buses.va), [0, -1, -3, -104])
    assert_allclose(grid.loads.p + 1j * grid.loads.q, [1.2 + 0.4j, 0.5 + 0.16j])
    assert_allclose(grid.shunts.g + 1j * grid.shunts.b, [0.01 + 0.19j])
    assert (units.bus.tolist(), units.regulated_bus.tolist()) == ([0, 1, 3], [-1, 2, -1])
    assert_allclose([units.q_min, units.vm_set], [[-np.inf, -20, -np.inf], [1.02, 1, 1]])
    assert_allclose([lines.tap, lines.x], [[1, 1.025, 1, 1], [0.08, 0.1, 0.2, 0.1]])
    assert_allclose([lines.shift[2], lines.rating[0]], [np.radians(-5), 3])
    taps, shifts = grid.tap_regulators, grid.shift_regulators
    assert_allclose([taps.bus[0], taps.step[0], taps.vm_max[0]], [2, 0.0125, 1.02])
    assert_allclose([shifts.branch[0], shifts.p_max[0], shifts.shift_min[0]], [2, 0.6, -np.pi / 9])


@pytest.mark.parametrize(
    ("old", "new"),
    [(" +", "\t"), (" +", " "), ("Mill  ", "Moulin à eau"), (r"(?m)(  0|  7)$", r"\1   12")],
    ids=["tabs", "single blanks", "long name", "sequence numbers"],
)
def test_records_that_stray_from_their_columns(load_text, sample, assert_same_network, old, new):
    text = sample("valley.cdf", "   7    9         0  0.02      0.1\n", "")
    clean = load_text(text, "a.cdf")
    strayed = load_text(re.sub(old, new, text), "b.cdf")
    assert_same_network(strayed.with_buses(name=clean.buses.name), clean)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 50.0  2003", "", ":1: the title has no MVA base"),
        ("     60.0", "     6O.0", ":5: .*load MW is 6O.0"),
        ("-999\nBRANCH", "BRANCH", ":7: .*end the section with -999"),
        ("-999\nEND OF DATA\n", "", ":12: .*do not end with -999"),
        ("   2    7", "   2    8", ":10: .*bus 8 is not among"),
        ("BRANCH DATA", "LINES", "no line begins BRANCH DATA"),
    ],
)
def test_faults_name_the_line(load_text, sample, old, new, message):
    with pytest.raises(CaseError, match=message):
        load_text(sample("valley.cdf", old, new), "v.cdf")


@pytest.mark.parametrize("size", [14, 57, 118])
def test_public_files_are_matpowers_cases(public_data, size):
    grid, case = load(public_data / "cdf" / f"ieee{size}cdf.txt"), load(f"case{size}")
    assert_allclose(mismatch(grid), mismatch(case), atol=1e-9)
    assert_allclose(grid.generators.vm_set, case.generators.vm_set)
