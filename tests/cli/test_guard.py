"""Outputs are checked before a study runs, and no input is ever replaced."""

from pathlib import Path

import pytest

import pfjax as pf

LISTED = "outage,kind,row\nTower 12,branch,2\nTower 12,branch,5\n"


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = pf.load("case9")
    for name in ("grid.xlsx", "grid.m", "tables"):
        pf.save(grid, name)
    Path("outages.csv").write_text(LISTED)
    Path("link.png").symlink_to("grid.m")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    yield
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("flow grid.xlsx --out grid.xlsx", "holds a grid"),
        ("flow case9 --out grid.xlsx", "holds a grid"),
        ("flow tables --out tables/", "holds a grid"),
        ("flow grid.m --plot link.png", "another input"),
        ("flow case9 --out results.csv", "Cannot tell what to write"),
        ("flow case9 --plot missing/flow.png", "no folder"),
        ("montecarlo grid.m --checkpoint grid.m", "another input"),
        ("montecarlo case9 --checkpoint run.png --plot ./run.png", "Two outputs"),
        ("convert tables tables", "the case itself"),
        ("convert tables/buses.csv tables", "the case itself"),
    ],
)
def test_a_bad_output_is_refused_before_the_study(run_pfjax, line, words):
    status, printed, error = run_pfjax(*line.split())
    assert (status, printed) == (2, "") and words in error


def test_a_table_that_would_replace_an_input_gets_another_name(run_pfjax):
    for _ in range(2):
        status, _, error = run_pfjax(
            "contingency", "case9", "--outages", "outages.csv", "--out", "."
        )
        assert status == 0 and "saved as outages_result.csv" in error
    assert "severity" in Path("outages_result.csv").read_text()
