import re
from math import inf, pi

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pfjax import CaseError, CaseWarning


def test_tables_are_per_unit_in_file_order(load_text, tiny):
    grid = load_text(tiny)
    buses, units, branches = grid.buses, grid.generators, grid.branches
    assert_array_equal([buses.id, buses.kind, buses.area], [[10, 30, 20], [3, 2, 1], [1, 1, 2]])
    assert_allclose([buses.va[0], buses.vm_min[2], buses.vm_max[2]], [pi / 36, 0.95, 1.05])
    assert_allclose([grid.loads.bus, grid.loads.p, grid.loads.q], [[2], [0.217], [0.127]])
    assert_allclose([grid.shunts.bus, grid.shunts.g, grid.shunts.b], [[1], [0.02], [0.19]])
    assert_allclose([units.p, units.p_min, units.q_min], [[0, 0.4], [0.1, 0], [-3, -inf]])
    assert_array_equal([branches.from_bus, branches.to_bus], [[0, 1], [1, 2]])
    assert_allclose([branches.tap, branches.shift], [[1, 0.98], [0, pi / 6]])
    assert_allclose(branches.rating, [2.5, inf])
    assert_allclose([branches.angle_min, branches.angle_max], [[-inf, -pi / 9], [inf, 0]])
    assert (grid.costs, grid.origin.name, grid.origin.notes) == (None, "tiny", ())


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("mpc", "network"),
        lambda text: text.partition("\n")[2],
        lambda text: text + "end\n",
        lambda text: text.replace("tiny", "my-case(varargin)"),
        lambda text: text.replace("mpc.version = '2';", ""),
        lambda text: text.replace("'2'", "2"),
        lambda text: text.replace(";\n", "\n"),
        lambda text: text.replace(" ", "\u00a0"),
        lambda text: re.sub(r"(?<=\d) (?=[-\d])", ", ", text),
        lambda text: text.replace("-360 360", "0 0"),
        lambda text: text.replace("21.7", "0") + "define_constants; mpc.bus(3, PD) = 21.7;",
        lambda text: (
            text.replace("21.7", "0") + "[~, ~, ~, ~, ~, ~, P] = idx_bus; mpc.bus(3,P)=21.7"
        ),
    ],
)
def test_other_spellings_give_the_same_network(load_text, tiny, assert_same_network, edit):
    assert_same_network(load_text(edit(tiny)), load_text(tiny))


def test_index_functions_bind_by_position(load_text, tiny):
    names = " ".join(f"c{n}" for n in range(1, 19))
    grid = load_text(tiny + f"[{names}] = idx_brch; mpc.branch(2, c18) = -45;")
    assert_allclose(grid.branches.angle_min[1], -pi / 4)


@pytest.mark.parametrize("header", ["function [baseMVA, bus, gen, branch] = old", ""])
def test_version_1_has_results_where_version_2_has_angle_limits(load_text, tiny, header):
    body = tiny.split("\n", 2)[2].replace("mpc.", "") + "branch(:, 14:15) = 7;"
    grid = load_text(f"{header}\n{body}")
    assert_array_equal(grid.branches.angle_min, [-inf, -inf])
    assert_allclose(grid.loads.p, [0.217])


def test_costs_are_per_unit_with_the_lowest_power_first(load_text, tiny):
    rows = "2 15 5 3 0.11 5 150 0 0 0; 1 0 0 3 0 0 40 800 80 2000"
    grid = load_text(tiny + f"mpc.gencost = [{rows}; 2 0 0 2 3 1 0 0 0 0; 2 0 0 1 4 0 0 0 0 0];")
    costs = grid.costs
    assert_allclose(costs.coefficients, [[150, 500, 1100], [0, 0, 0]])
    assert_array_equal([costs.points, costs.startup, costs.shutdown], [[0, 3], [15, 0], [5, 0]])
    assert_allclose([costs.point_output[1], costs.point_cost[1]], [[0, 0.4, 0.8], [0, 800, 2000]])
    assert_allclose(grid.reactive_costs.coefficients, [[1, 300], [4, 0]])


def test_names_participation_status_and_ties(load_text, tiny):
    grid = load_text(
        tiny + "mpc.bus_name = {'A  '; '5% tap'; 'O''Neil'}; mpc.gen(:, 21) = [3; 1];"
        "mpc.gen(2, 8) = -1; mpc.branch(1, 3:4) = 0; mpc.branch(2, 11) = 0;"
    )
    assert grid.buses.name.tolist() == ["A", "5% tap", "O'Neil"]
    assert_array_equal(grid.generators.participation, [3, 1])
    assert_array_equal([grid.generators.in_service, grid.branches.closed], [[1, 0], [1, 0]])
    assert_array_equal(grid.branches.tie, [True, False])


def test_one_bus_needs_no_branch(load_text, tiny):
    grid = load_text(tiny + "mpc.branch = []; mpc.bus(2:3, :) = []; mpc.gen(2, :) = [];")
    assert (len(grid.buses), len(grid.branches), len(grid.loads)) == (1, 0, 0)


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("mpc.dcline = [10 20 1 10 9];", r"DC lines in dcline \(1\) are not modelled"),
        ("mpc.busdc = [1 2];", r"a DC grid and its converters \(busdc\)"),
        ("mpc.mine = [1 2]; mpc.yours.map = [1 2];", "not modelled: mine, yours"),
        ("mpc.gen(1, 8) = 0;", "No unit is running at slack bus 10"),
        ("mpc.bus(1, 2) = 2;", "No bus is a slack"),
        ("mpc.gen(2, 1) = 10;", "units at bus 10 have different voltage set points"),
        ("mpc.gencost = [2 0 0 1 5];", "1 rows for 2 generators"),
        ("mcp.baseMVA = 10;", "`mcp` is ignored"),
    ],
)
def test_a_change_of_meaning_is_warned_of(load_text, tiny, addition, message):
    with pytest.warns(CaseWarning, match=message):
        grid = load_text(tiny + addition)
    assert re.search(message, " ".join(grid.origin.notes))


@pytest.mark.parametrize(
    ("addition", "note"),
    [
        ("mpc.areas = [1 10]; mpc.author = 'us';", "not used: areas, author"),
        ("mpc.bus_name = {'only one'};", "bus_name is not one short text for each of 3"),
        ("mpc.gen(1, 17) = 5;", "gen columns are not used: 17"),
        ("mpc.gen(2, 8) = 0;", "PV bus 30"),
        ("mpc.bus(2, 2) = 1;", "fixed injections"),
    ],
)
def test_what_is_harmless_is_only_noted(load_text, tiny, addition, note):
    assert note in " ".join(load_text(tiny + addition).origin.notes)


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("'2'", "'3'", 2, "version"),
        ("'2'", "[]", 2, "version"),
        ("= 100", "= 0", 3, "baseMVA must be one positive"),
        ("30 2 0", "30.5 2 0", 6, "whole number"),
        ("30 2 0", "30 5 0", 6, "bus 30 has kind 5"),
        ("21.7", "NaN", 7, "at bus 20 has p = nan"),
        ("21.7", "21,7", 7, "decimal comma"),
        ("2 19", "2 Inf", 6, "at bus 30 has b = inf"),
        ("0.95;\n", "0.95;\n10 1 0 0 0 0 1 1 0 0 1 1 1\n", 8, "bus 10 appears twice"),
        ("30 40", "31 40", 11, "GEN_BUS = 31, which is not in the bus table"),
        ("30 20 0", "30 21 0", 15, "T_BUS = 21"),
        ("30 20 0", "30 30 0", 15, "joins a bus to itself"),
        ("0 0.2", "0 0", 15, r"branch 2 \(30-20\) has zero impedance"),
        ("30 1 -20", "30 2 -20", 15, "BR_STATUS = 2"),
        ("-20 0;\n];\n", "-20", 15, "cut short"),
    ],
)
def test_a_fault_is_traced_to_its_line(load_text, tiny, old, new, line, message):
    with pytest.raises(CaseError, match=rf"tiny\.m:{line}: .*{message}"):
        load_text(tiny.replace(old, new))


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("mpc.gen(:, 10) = [];", ":10: gen has 9 columns"),
        ("mpc.gen = 'none';", ":17: gen must be a table"),
        ("mpc.gen = [];", ": the gen table is empty"),
        ("mpc.gen(:, 8) = 0;", ": No generator is in service"),
        ("mpc.branch(1, :) = []; mpc.branch(1, 9) = NaN;", ":15: branch 1 .* tap = nan"),
        ("mpc.branch(3, 1:4) = [10 99 0 1];", ":17: row 3 of branch"),
        ("mpc.gencost = [2 0 0 1 5\n3 0 0 1 5];", ":18: the cost of generator 2 has a model"),
        ("mpc.gencost = [2 0 0 1 5\n2 0 0 2 5];", ":18: .* fewer numbers"),
        ("mpc.gencost = [ones(3, 1) * [2 0 0 1 5]\n2 0 0 1 NaN];", ":18: reactive cost 2"),
    ],
)
def test_a_fault_made_by_a_statement(load_text, tiny, addition, message):
    with pytest.raises(CaseError, match=rf"tiny\.m{message}"):
        load_text(tiny + addition)


def test_a_file_cut_between_tables_says_what_is_missing(load_text, tiny):
    with pytest.raises(CaseError, match=r"has no branch\. Is the file cut short"):
        load_text(tiny.partition("mpc.branch")[0])


def test_a_change_table_is_not_a_case(load_text):
    with pytest.raises(CaseError, match="contingencies or scenarios, not a case"):
        load_text("function chgtab = contab\ndefine_constants;\nchgtab = [1 0 CT_TBRCH];")


def test_ohms_and_kilowatts_are_converted(load_text, tiny):
    grid = load_text(
        tiny + "define_constants;\nVbase = mpc.bus(1, BASE_KV) * 1e3; Sbase = mpc.baseMVA * 1e6;\n"
        "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);\n"
        "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;"
    )
    assert_allclose(grid.branches.x, np.array([0.1, 0.2]) / 529)
    assert_allclose(grid.loads.p, [0.000217])
