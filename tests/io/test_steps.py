"""Load profiles and scenarios share one reader of totals, blanks and time stamps."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pfjax as pf
from pfjax.io import read_load_profile, read_scenarios
from pfjax.stochastic.reliability import Enumeration, Outages, Sequential, generation_adequacy

pytestmark = pytest.mark.filterwarnings("error::pfjax.CaseWarning")
GRID = pf.load("case9")
each_reader = pytest.mark.parametrize(
    "read", [read_load_profile, lambda path: read_scenarios(path, GRID)], ids=["profile", "table"]
)


@pytest.fixture
def table(tmp_path):
    def write(header, labels, scales=None):
        rows = zip(labels, scales or [0.5] * len(labels), strict=True)
        lines = [f"{header},load_scale", *(f"{label},{scale}" for label, scale in rows)]
        (path := tmp_path / "load.csv").write_text("\n".join(lines))
        return path

    return write


@pytest.mark.parametrize(
    ("header", "labels", "step"),
    [
        ("hour", [23, 24, 1, 2], 1),
        ("hour", [0, 0.5, 1], 0.5),
        ("scenario", [10, 20, 30], 1),
        ("scenario", ["min", "mean", "max"], 1),
        ("time", ["23:30", "23:45", "00:00", "00:15"], 0.25),
        ("time", ["2024-01-13 23:45", "2024-01-13 24:00", "2024-01-14 00:15"], 0.25),
        ("timestamp", ["2024-03-31T01:30+01:00", "2024-03-31T03:00+02:00"], 0.5),
        ("time", ["31.01.2024 23:50", "01.02.2024 00:00"], 1 / 6),
        ("time", ["1/1/2024 11:00 PM", "1/1/2024 11:30 PM", "1/2/2024 12:00 AM"], 0.5),
        ("date,time", ["2024-01-13,12:00", "2024-01-14,00:00", "2024-01-14,12:00"], 12),
    ],
)
def test_stamps_give_the_step(table, header, labels, step):
    profile = read_load_profile(table(header, labels))
    assert profile.step_hours == pytest.approx(step)
    assert pickle.loads(pickle.dumps(1.1 * profile[1:])).step_hours == profile.step_hours


@each_reader
@pytest.mark.parametrize(
    ("header", "labels", "message"),
    [
        ("hour", [1, 2, 3, 6], "gap before line 5"),
        ("time", ["01:00", "02:00", "02:00", "03:00"], "repeats the last in line 4"),
        ("hour", [30, 31, 32, 30], "goes back in line 5"),
        ("hour", [1, 2, 3, "holiday"], "Line 5 has no time"),
        ("time", [0, 15, 30], "no unit"),
        ("time", ["Mon 0:00h", "Mon 0:15h"], "Each row counts as an hour"),
    ],
)
def test_uneven_times_are_told(table, read, header, labels, message):
    with pytest.warns(pf.CaseWarning, match=message):
        read(table(header, labels))


@each_reader
@pytest.mark.parametrize(
    ("last", "scale", "message"),
    [
        ("Total", 1.5, "5: Total looks like a summary"),
        ("Daily average", 0.5, "5: Daily average looks like a summary"),
        ("", 1.5, "5: this row is the sum"),
        (4, "", "5: the cell in column load_scale is blank"),
    ],
)
def test_totals_and_blanks_are_refused(table, read, last, scale, message):
    with pytest.raises(pf.CaseError, match=message):
        read(table("hour", [1, 2, 3, last], [0.5, 0.5, 0.5, scale]))


@each_reader
def test_a_blank_in_a_lone_column_is_told(tmp_path, read):
    (path := tmp_path / "load.csv").write_text("load_scale\n0.5\n\n0.6\n")
    with pytest.warns(pf.CaseWarning, match="Line 3 holds no data"):
        read(path)


def test_a_column_for_an_idle_unit_is_told(table):
    grid = GRID.with_generators(in_service=[True, False, True])
    with pytest.warns(pf.CaseWarning, match="Generator 2 is out of service"):
        read_scenarios(table("generator_2_mw", [0, 50]), grid)


@pytest.fixture
def day(table):
    hourly = np.repeat([0.7, 1.7], 12)
    stamps = [f"2024-01-13 {hour:02}:{15 * part:02}" for hour in range(24) for part in range(4)]
    return hourly, read_load_profile(table("time", stamps, hourly.repeat(4).tolist()))


def test_quarter_hours_give_the_indices_of_hours(day):
    outages = Outages(0.1, generator_repair_hours=2)
    hours, quarters = (generation_adequacy(GRID, outages, load_profile=each) for each in day)
    for name in "hours", "eens_mwh", "lole_hours", "lole_days", "lolf", "duration_hours":
        assert_allclose(getattr(quarters, name), getattr(hours, name), rtol=1e-12)


@pytest.mark.slow
def test_sampled_quarter_hours_give_the_indices_of_hours(day):
    grid, outages = GRID.with_branches(rating=np.inf), Outages(0.1, generator_repair_hours=8)
    exact = generation_adequacy(grid, outages, load_profile=day[0])
    listed = pf.adequacy(grid, outages, load_profile=day[1], sampler=Enumeration())
    assert_allclose(listed.eens_mwh.value, exact.eens_mwh, rtol=1e-9)
    assert "none can be overloaded" in listed.summary()
    days = pf.adequacy(grid, outages, load_profile=day[1], sampler=Sequential(), samples=2048)
    assert abs(days.eens_mwh.value - exact.eens_mwh) < 4 * days.eens_mwh.stderr
    assert_allclose(days.lolf.value, exact.lolf, rtol=0.15)
