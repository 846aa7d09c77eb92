import numpy as np
import pytest
import scipy.sparse

import pfjax as pf
from pfjax import textbook as tb
from tests.network_examples import Example


def graph(edges, size):
    return scipy.sparse.coo_array((np.ones(len(edges)), tuple(np.transpose(edges))), (size, size))


def test_example_1_6():
    example = Example("ex1_6_paths")
    matrix = graph(np.subtract(example.inputs["edges"], 1), 15)
    table = tb.path_table(matrix)
    assert table[-1] == -1
    example.check(fill=np.add(tb.fill_ins(matrix), 1), next_node=table[:-1] + 1)
    example.check(
        **{f"path_{k}": np.add(tb.factorisation_path(table, [k - 1]), 1) for k in (1, 5, 6)}
    )
    both = np.add(tb.factorisation_path(table, [4, 0]), 1)
    assert both.tolist() == example.data["printed"]["path_1_and_5"]


def test_paths_end_at_the_root_of_their_island():
    table = tb.path_table(graph([(0, 2), (1, 3)], 4), order=[3, 0, 1, 2])
    assert table.tolist() == [2, -1, -1, 1]
    assert tb.factorisation_path(table, [3]) == [3, 1]


def test_example_1_7():
    example = Example("ex1_7_ordering")
    names = example.inputs["nodes"]
    matrix = graph([[names.index(end) for end in edge] for edge in example.inputs["edges"]], 8)
    orders = {scheme.name.lower(): tb.tinney_order(matrix, scheme) for scheme in tb.Tinney}
    spelt = {name: "".join(names[node] for node in order) for name, order in orders.items()}
    assert spelt == example.recomputed["orders"]
    numbers = {name: np.argsort(order) + 1 for name, order in orders.items()}
    fills = {name: numbers[name][np.array(tb.fill_ins(matrix, orders[name]))] for name in orders}
    example.check(n_fill=[len(fill) for fill in fills.values()], static_fill=fills["static"])
    example.check(semidynamic_numbers=numbers["semidynamic"], semidynamic_fill=fills["semidynamic"])
    others = [0, 1, 2, 3, 4, 6, 7]  # R goes first, and fills nothing
    example.check(fill_step_1=tb.node_fill(matrix))
    example.check(fill_step_2=tb.node_fill(matrix.toarray()[np.ix_(others, others)]))


@pytest.mark.parametrize(("name", "counts"), Example("fill_counts").recomputed.items())
def test_fill_of_real_cases(name, counts):
    grid = pf.load(name)
    matrix = graph(np.c_[grid.branches.from_bus, grid.branches.to_bus], len(grid.buses))
    assert [len(tb.fill_ins(matrix, tb.tinney_order(matrix, s))) for s in tb.Tinney] == counts


@pytest.mark.parametrize("scheme", [tb.Tinney.SEMIDYNAMIC, tb.Tinney.DYNAMIC])
def test_a_tree_needs_no_fill(scheme):
    rng = np.random.default_rng(0)
    matrix = graph([(node, rng.integers(node)) for node in range(1, 60)], 60)
    assert not tb.fill_ins(matrix, tb.tinney_order(matrix, scheme))


def test_total_fill_is_the_sum_over_the_eliminations():
    rng = np.random.default_rng(1)
    matrix = graph(rng.integers(0, 20, (35, 2)), 20)
    left, total = (matrix + matrix.T).toarray() > 0, 0
    while len(left):
        total += tb.node_fill(left)[0]
        left = (left | np.outer(left[0], left[0]))[1:, 1:]
    assert total == len(tb.fill_ins(matrix)) > 0
