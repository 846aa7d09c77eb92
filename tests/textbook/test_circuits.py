import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pfjax as pf
from pfjax import textbook as tb
from tests.network_examples import Example, to_complex


def test_figure_1_1_by_nodes_and_by_loops():
    example = Example("fig1_1_incidence")
    z, emf = to_complex(example.inputs["z"]), to_complex(example.inputs["loop_emf"])
    a = tb.incidence_matrix([3, 4, 1, 1, 2, 0], [1, 2, 2, 0, 0, tb.GROUND])
    assert a.tolist() == example.inputs["node_incidence"]
    loops = tb.loop_analysis(example.inputs["loop_incidence"], z, emf)
    example.check(
        Y=tb.nodal_admittance(a, z),
        Z_loop=loops.impedance,
        loop_currents=loops.loop_currents,
        branch_currents=loops.branch_currents,
    )
    # Nodes 4 and 5 are sources behind the first two branches, which then end at ground.
    currents, admittances = tb.norton_source(emf[:2], z[:2])
    y = tb.nodal_admittance(a[:3, 2:], z[2:]) + np.diag([0, *admittances])
    v = np.linalg.solve(y, [0, *currents])
    np.testing.assert_allclose(v, to_complex(example.recomputed["V"])[:3])


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(0, 8))
def test_node_and_loop_analysis_agree(seed, nodes, links):
    rng = np.random.default_rng(seed)
    tree = [(node, rng.integers(-1, node)) for node in range(nodes)]
    ends = rng.permuted([*tree, *rng.integers(-1, nodes, (links, 2))], axis=1).T
    z, emf = to_complex(rng.uniform(0.1, 1, (2, nodes + links, 2)))
    a, b = tb.incidence_matrix(*ends), tb.fundamental_loops(*ends)
    assert len(b) == links and not (a @ b.T).any()
    v = np.linalg.solve(tb.nodal_admittance(a, z), -a @ (emf / z))
    by_loops = tb.loop_analysis(b, z, b @ emf).branch_currents
    np.testing.assert_allclose(by_loops, (a.T @ v + emf) / z, atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tb.incidence_matrix([0, 1], [1]), "one node for each branch"),
        (lambda: tb.incidence_matrix([0], [-2]), "no node -2"),
        (lambda: tb.nodal_admittance([[1]], [0]), "zero impedance"),
        (lambda: tb.loop_analysis([[1, 1], [1, 1]], [1, 1], [1, 0]), "singular"),
    ],
)
def test_bad_circuits_are_refused(call, message):
    with pytest.raises(pf.CaseError, match=message):
        call()
