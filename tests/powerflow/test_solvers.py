"""Every method against the worked examples, and against MATPOWER."""

import json

import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax.network.layout import layout_of
from pfjax.network.problem import Modes, Problem
from pfjax.powerflow.decoupled import stamps
from pfjax.powerflow.rectangular import rectangular_jacobian
from tests.network_examples import DATA, Example, to_complex
from tests.pypower_case import pypower_flow

MATPOWER = json.loads((DATA / "matpower_solutions.json").read_text())
FLAT = pf.Voltages()


def example(name):
    return Example(name, "powerflow")


def test_the_books_five_bus_solution():
    book = example("mpsa5_solution")
    s = pf.power_flow(book.grid(), tol=1e-12)
    book.check(vm=s.vm, va_deg=np.degrees(s.va), Pg=s.generator_p, Qg=s.generator_q)
    book.check(P_from=s.p_from, P_to=s.p_to, loss=s.losses, S_to=s.p_to + 1j * s.q_to)


@pytest.mark.parametrize("method", [pf.powerflow.jacobian, pf.powerflow.analytic_jacobian])
def test_the_books_jacobian_blocks(method):
    book, solved = example("mpsa5_hnjl"), example("mpsa5_solution").recomputed
    blocks = method(book.grid(), np.array(solved["vm"]), np.radians(solved["va_deg"]))
    book.check(**{name: block.todense() for name, block in blocks._asdict().items()})


def test_autodiff_equals_the_analytic_blocks_with_shifters_and_zip_loads():
    grid, random = example("mpsa5_hnjl").grid(), np.random.default_rng(1)
    grid = grid.with_branches(shift=random.normal(0, 0.3, 5), closed=np.arange(5) != 1)
    grid = grid.with_loads(p_current=0.3, q_impedance=0.6, p_impedance=0.1)
    point = random.uniform(0.8, 1.2, 5), random.normal(0, 0.5, 5)
    both = pf.powerflow.jacobian(grid, *point), pf.powerflow.analytic_jacobian(grid, *point)
    for ours, formula in zip(*both, strict=True):
        np.testing.assert_allclose(ours.todense(), formula.todense(), atol=1e-12)
    np.testing.assert_allclose(both[0].H.todense().sum(axis=1), 0, atol=1e-12)


def test_every_iterate_of_example_2_1():
    book = example("ex2_1_newton_rectangular")
    grid, solver = book.grid(), pf.RectangularNewton()
    s = pf.power_flow(grid, start=FLAT, solver=solver, tol=1e-6, max_steps=6, history=True)
    assert s.iterations + 1 == book.recomputed["iterations"]
    history = jax.tree.map(lambda steps: np.asarray(steps)[:5], s.history)
    pairs = np.stack([history.q_mismatch, history.p_mismatch], axis=-1).reshape(5, -1)
    book.check(table_2_3=pairs[:, [0, 1, 2, 3, 4, 5, 7]])
    # The table shows bus 4 before it is scaled back to its set point.
    table = to_complex(np.reshape(book.recomputed["table_2_2"], (5, 4, 2)))[:4]
    np.testing.assert_allclose(history.va[1:, :4], np.angle(table), atol=1e-9)
    np.testing.assert_allclose(history.vm[1:, :3], np.abs(table[:, :3]), atol=1e-9)

    @jax.jit
    def dense(x):
        problem = Problem.of(grid, layout_of(grid))
        pattern, held = problem.layout.pattern, problem.held(Modes())
        blocks = rectangular_jacobian(problem.balance, x, held)
        return jax.numpy.zeros((5, 5, 2, 2)).at[pattern.rows, pattern.columns].add(blocks)

    # The book's rows are (Q, P), of scheduled less calculated power.
    first = -np.asarray(dense(np.c_[history.va[0], history.vm[0]]))[:4, :4, ::-1]
    book.check(first_jacobian=first.swapaxes(1, 2).reshape(8, 8))


def test_every_iterate_of_example_2_2():
    book = example("ex2_2_fast_decoupled")
    grid = book.grid()
    solver = pf.FastDecoupled("BX", taps_in_angle_matrix=True)
    history = pf.power_flow(grid, start=FLAT, solver=solver, max_steps=12, history=True).history
    pairs = np.stack([history.va, history.vm], axis=-1).reshape(13, -1)
    book.check(table_2_7=pairs[1:11, :7])
    ends = np.c_[grid.branches.from_bus, grid.branches.to_bus]
    matrices = np.zeros((2, 5, 5))
    for matrix, parts in zip(
        matrices, stamps(grid.branches, "BX", taps_in_angle_matrix=True), strict=True
    ):
        np.subtract.at(matrix, (ends[:, :, None], ends[:, None, :]), np.asarray(parts))
    book.check(B1=matrices[0, :4, :4], B2=matrices[1, :3, :3])


def test_the_sweeps_of_the_notes():
    notes = example("notes5")
    grid, counts = notes.grid(), notes.recomputed["sweeps_to_1e_6"]
    options = {"start": FLAT, "tol": 1e-6, "max_steps": 200, "history": True}
    seidel = pf.power_flow(grid, solver=pf.GaussSeidel(), **options)
    notes.check(after_first_sweep=seidel.history.vm[1] * np.exp(1j * seidel.history.va[1]))
    assert seidel.iterations == counts["gauss_seidel"]
    # The reference evaluates each PQ bus twice in Jacobi's sweeps too, which costs it one sweep.
    assert pf.power_flow(grid, solver=pf.Jacobi(), **options).iterations == counts["jacobi"] - 1
    np.testing.assert_allclose(seidel.vm, notes.recomputed["vm"], atol=1e-6)


@pytest.mark.slow
def test_the_iteration_counts_of_table_2_6():
    book = example("table2_6_iterations")
    grids = [pf.load(DATA / "mpsa5.m"), *map(pf.load, book.inputs["cases"][1:])]
    solvers = {"newton": pf.Newton(), "BX": pf.FastDecoupled("BX"), "XB": pf.FastDecoupled("XB")}
    for name, solver in solvers.items():
        found = [pf.power_flow(g, start=FLAT, tol=1e-5, solver=solver).iterations for g in grids]
        assert np.abs(np.subtract(found, book.data["printed"][name])).max() <= 1, name


@pytest.mark.parametrize(
    "solver", [pf.Newton(refresh=3), pf.RectangularNewton(), pf.FastDecoupled("XB")], ids=repr
)
def test_other_methods_reach_pypowers_voltages(solver):
    grid = pf.load("case30")
    grid = grid.with_branches(shift=0.1 * (np.arange(41) == 11))
    found = pf.power_flow(grid, solver=solver, tol=1e-10)
    np.testing.assert_allclose(found.v, pypower_flow(grid)[0], atol=1e-8)


def test_the_dc_solver_matches_pypower():
    from pypower.api import ppoption, rundcpf

    from tests.pypower_case import pypower_case

    grid = pf.load("case30")
    expected, _ = rundcpf(pypower_case(grid), ppoption(VERBOSE=0, OUT_ALL=0))
    found = pf.power_flow(grid, solver=pf.DC())
    np.testing.assert_allclose(100 * found.p_from, expected["branch"][:, 13], atol=1e-9)
    np.testing.assert_allclose(100 * found.generator_p, expected["gen"][:, 1], atol=1e-9)


def check_against_matpower(name, grid, start=None):
    found, expected = pf.power_flow(grid, start=start), MATPOWER[name]
    assert found.converged
    voltages = np.array(expected["vm"]) * np.exp(1j * np.radians(expected["va_deg"]))
    np.testing.assert_allclose(np.asarray(found.v)[expected["position"]], voltages, atol=1e-6)
    assert float(found.losses) * grid.base_mva == pytest.approx(expected["losses_mw"], rel=1e-5)
    return float(found.losses) * grid.base_mva


@pytest.mark.parametrize("name, losses", [("case33bw", 0.202677), ("case118", 132.863)])
def test_published_losses(name, losses):
    assert check_against_matpower(name, pf.load(name)) == pytest.approx(losses, rel=3e-6)


# experiments/matpower_cases.py solves all 78 from both starts.
@pytest.mark.slow
@pytest.mark.parametrize("name", ["case16am", "case141", "case70da", "case_SyntheticUSA"])
def test_awkward_matpower_cases(name):
    check_against_matpower(name, pf.load(name))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["case1888rte", "case3012wp", "case6468rte", "case13659pegase", "case_ACTIVSg10k"]
)
def test_cases_that_plain_newton_fails_from_a_flat_start(name):
    check_against_matpower(name, pf.load(name), "flat")
