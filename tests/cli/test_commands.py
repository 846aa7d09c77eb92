"""The commands of the power flow, as a user meets them."""

import json
import subprocess
import sys

import pytest

import pfjax as pf
from pfjax.backend import platform


def document(run, *arguments, status=0):
    code, text, _ = run(*arguments, "--json")
    assert code == status
    return json.loads(text, parse_constant=pytest.fail)


def test_flow(run_pfjax, tmp_path):
    found = document(run_pfjax, "flow", "case9")
    assert found["converged"] is True and found["losses_mw"] == pytest.approx(4.641, abs=1e-3)
    assert found["buses"][8]["id"] == 9
    assert found["buses"][8]["vm_pu"] == pytest.approx(0.9956, abs=1e-4)
    status, text, _ = run_pfjax(
        "flow", "case9", "--plot", tmp_path / "a.png", "--out", tmp_path / "t"
    )
    assert status == 0 and "4.641" in text
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "t" / "buses.csv").exists()


@pytest.mark.slow
def test_a_flow_that_fails_says_why(run_pfjax, tmp_path):
    grid = pf.load("case9")
    pf.save(grid.with_loads(p=4 * grid.loads.p), tmp_path / "heavy.m")
    found = document(run_pfjax, "flow", tmp_path / "heavy.m", status=1)
    assert found["converged"] is False and found["buses"][0]["vm_pu"] is None
    assert "beyond the nose" in found["explanation"]


@pytest.mark.parametrize(
    "content", [None, "", "function mpc = a\nmpc.baseMVA = 100;\nmpc.bus = [\n1 3 0 0"]
)
def test_a_bad_file_gets_one_message_and_status_2(run_pfjax, tmp_path, content):
    path = tmp_path / "bad.m"
    if content is not None:
        path.write_text(content)
    status, text, error = run_pfjax("flow", path, "--json")
    assert (status, text) == (2, "") and "bad.m" in error and error.count("\n") == 1


@pytest.mark.parametrize(
    "arguments",
    [
        "flow",
        "flow case9 --tol nan",
        "flow case9 --plot a.txt",
        "flow case9 --solver dc --q-limits",
        "frequency case9 --trip-generator 4",
        "frequency case9 --trip-generator 1 --droop 0",
        "unknown",
    ],
)
def test_bad_usage_is_status_2(run_pfjax, arguments):
    status, text, error = run_pfjax(*arguments.split())
    assert (status, text) == (2, "") and "Error" in error


@pytest.mark.slow
def test_contingency(run_pfjax, tmp_path):
    rows = document(run_pfjax, "contingency", "case9", "--plot", tmp_path / "a.svg")["outages"]
    assert [row["row"] for row in rows] == list(range(1, 10))
    assert [row["row"] for row in rows if row["status"] == "islanded"] == [1, 4, 7]
    (tmp_path / "own.csv").write_text("outage;kind;row\nA;Branch;2\nB;branch;3\nA;generator;2\n")
    status, text, _ = run_pfjax("contingency", "case9", "--outages", tmp_path / "own.csv")
    assert status == 0 and "2 converged" in text


@pytest.mark.slow
def test_frequency_and_loadability(run_pfjax, tmp_path):
    arguments = "frequency", "case9", "--trip-generator", 3, "--plot", tmp_path / "a.png"
    found = document(run_pfjax, *arguments, "--droop", 0.04, "--nominal-hz", 50)
    lost = 0.85 + (found["losses_mw"] - 4.641021) / 100
    assert found["frequency_hz"] == pytest.approx(50 * (1 - lost * 0.04 / 2), abs=1e-6)
    found = document(run_pfjax, "loadability", "case9", "--plot", tmp_path / "b.pdf")
    assert found["status"] == "nose" and found["load_margin_mw"] == pytest.approx(
        315 * found["margin"]
    )


def test_info_as_a_module():
    command = [sys.executable, "-m", "pfjax", "info", "--json"]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert found["layer"] == platform.layer().layer
