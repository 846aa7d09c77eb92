"""The book's five-bus optimal power flow, as a function and as a command."""

import json

import numpy as np
import pytest

import pfjax as pf
from pfjax.market import OptimalFlowStatus
from tests.market.book import CASE, example

GRID = pf.load(CASE)
FIELDS = {"pg": "generator_p", "qg": "generator_q"} | {n: n for n in ("vm", "va", "p_from", "p_to")}


def solve(grid, **options):
    return pf.optimal_power_flow(grid, flow_limit="active", price_parts=True, **options)


@pytest.mark.parametrize(
    ("name", "grid"),
    [
        ("example1_opf", GRID),
        ("example1_min_loss", GRID.with_generators(p_min=[5, 1], p_max=[5, 8])),
    ],
)
def test_the_book_s_optimum_prices_and_parts(name, grid):
    solution, known = solve(grid), example(name)
    expected = known["recomputed"]
    assert solution.converged and solution.iterations <= 17
    np.testing.assert_allclose(solution.objective, known["printed"]["objective"], atol=0.02)
    np.testing.assert_allclose(solution.generation_cost, expected["objective"], rtol=1e-8)
    for theirs, ours in FIELDS.items():
        np.testing.assert_allclose(getattr(solution, ours), expected[theirs], atol=1e-4)
    np.testing.assert_allclose(solution.price_per_mwh, expected["price_p"], atol=1e-4)
    np.testing.assert_allclose(solution.reactive_price / 100, expected["price_q"], atol=1e-4)
    for part, values in expected["price_parts"].items():
        np.testing.assert_allclose(getattr(solution.price_parts, part) / 100, values, atol=1e-4)


def test_binding_limits_and_transmission_rights():
    solution, price = solve(GRID), example("example1_opf")["recomputed"]["price_p"]
    assert solution.binding.vm.tolist() == [-1, 1, 0, 0, 1]
    assert not solution.binding.rating.any() and not solution.binding.generator_p.any()
    assert solution.tables()["limits"].loc["vm_max", "element"].tolist() == ["bus 2", "bus 5"]
    assert "vm_min of bus 1" in repr(solution)
    worth = solution.transmission_right(3, 0, 0.5)
    np.testing.assert_allclose(worth, 50 * (price[0] - price[3]), rtol=1e-5)
    with pytest.raises(pf.CaseError, match="positions run from 0 to 4"):
        solution.transmission_right(5, 0, 1.0)


def test_a_lack_of_capacity_is_reported_with_its_cause():
    lossless = GRID.with_branches(r=0.0, rating=np.inf).with_buses(vm_min=0.5)
    solution = solve(lossless.with_generators(p_max=3.0))
    assert solution.status == OptimalFlowStatus.INFEASIBLE and not solution.converged
    assert np.isnan(solution.objective) and np.isnan(solution.price).all()
    np.testing.assert_allclose(solution.violation.p_balance.sum(), 7.3 - 6, atol=1e-4)
    assert solution.binding.generator_p.tolist() == [1, 1]
    assert "P shortage: 130 MW" in repr(solution) and "p_max of generator" in repr(solution)
    assert len(pf.plot(solution).axes[0].patches) == 5


def test_an_overload_that_cannot_be_avoided_is_named():
    solution = solve(GRID.with_branches(rating=[9, 9, 9, 0.4, 9]))  # the unit behind it gives 1
    assert solution.status == OptimalFlowStatus.INFEASIBLE
    assert "p_min of generator 1" in repr(solution)
    unmet = solution.violation.rating[3] - solution.violation.p_balance[3]
    np.testing.assert_allclose(unmet, 0.6, atol=1e-4)


def test_limits_that_cross_are_named():
    solution = solve(GRID.with_generators(p_min=[6, 1], p_max=[5, 8]))
    assert solution.status == OptimalFlowStatus.INFEASIBLE
    assert "100 MW at generator 1" in repr(solution)


@pytest.mark.parametrize(
    ("grid", "max_steps"), [(GRID, 3), (GRID.with_loads(p=np.nan), 300)], ids=["steps", "nan"]
)
def test_an_unfinished_search_is_no_solution(grid, max_steps):
    solution = solve(grid, max_steps=max_steps)
    assert solution.status == OptimalFlowStatus.STALLED and np.isnan(solution.vm).all()
    assert "max_steps" in repr(solution)


def test_the_command(run_pfjax, tmp_path):
    files = "--plot", tmp_path / "prices.png", "--out", tmp_path / "tables"
    status, output, _ = run_pfjax("opf", CASE, "--p-limits", "--json", *files)
    document, expected = json.loads(output), example("example1_opf")["recomputed"]
    assert status == 0 and document["converged"] is True
    np.testing.assert_allclose(document["objective"], expected["objective"], rtol=1e-8)
    prices = {bus["id"]: bus["price_per_mwh"] for bus in document["buses"]}
    assert prices == pytest.approx(dict(enumerate(expected["price_p"], 1)), abs=1e-4)
    assert (tmp_path / "prices.png").exists() and (tmp_path / "tables" / "limits.csv").exists()

    status, output, _ = run_pfjax("opf", CASE, "--p-limits", "--json", "--max-steps", 2)
    assert status == 1 and json.loads(output)["objective"] is None
    status, _, error = run_pfjax("opf", CASE, "--control", "taps")
    assert status == 2 and "tap_regulators" in error


def curve(outputs, costs):
    pieces = {"point_output": [outputs] * 2, "point_cost": [costs] * 2}
    return GRID.replace(costs=pf.Costs(points=[len(outputs)] * 2, **pieces))


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        (GRID.replace(costs=None), {}, "no generator costs"),
        (curve([0, 1, 2], [0, 9, 10]), {}, "generator 1 is not convex"),
        (curve([0, 1, 1], [0, 1, 2]), {}, "generator 1 is not convex"),
        (curve([1], [1]), {}, "two or more points"),
        (GRID, {"objective": "loss"}, "Give one of 'cost', 'losses'"),
        (GRID, {"dc": "yes"}, "Give one of 'matpower'"),
        (GRID, {"dc": True, "objective": "losses"}, "no losses"),
        (GRID, {"dc": True, "controls": "taps"}, "control nothing"),
        (GRID, {"start": pf.Voltages(np.ones(4), np.zeros(4))}, "same grid"),
    ],
)
def test_bad_input_is_refused(grid, options, message):
    with pytest.raises(pf.CaseError, match=message):
        pf.optimal_power_flow(grid, **options)
