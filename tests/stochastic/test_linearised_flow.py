import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pfjax as pf
from pfjax import CaseError
from pfjax.stochastic import (
    BranchOutages,
    Continuous,
    Correlated,
    Cumulants,
    Discrete,
    GeneratorOutages,
    Injection,
    LoadP,
    LoadScale,
    Normal,
    cumulant_flow,
    outage_injection,
)
from tests.gradients import check_gradient
from tests.pypower_case import pypower_flow
from tests.stochastic.book import EXAMPLE, GRID, WATCHED, inputs

BEYOND = EXAMPLE["beyond_the_book"]


@pytest.fixture(scope="module")
def book():
    return cumulant_flow(GRID, inputs())


def assert_matches_book(name, found):
    """Within the book's digits, but for its misprints, and far closer to the recomputed values."""
    printed = np.array(EXAMPLE["printed"][name])
    sound = ~np.isin(range(len(printed)), EXAMPLE["misprinted_entries_zero_based"].get(name, []))
    close = {"rtol": 1e-4} if name[0] == "K" else {"rtol": 0, "atol": EXAMPLE["tolerance"][name]}
    np.testing.assert_allclose(np.asarray(found)[sound], printed[sound], **close)
    floor = 0 if name[0] == "K" else 1e-6
    np.testing.assert_allclose(found, EXAMPLE["recomputed"][name], rtol=1e-6, atol=floor)


def test_the_books_means_and_deviations(book):
    buses, branches = book.tables()["buses"], book.tables()["branches"]
    for name, table, column in [
        ("Vm", buses, "vm_{}_pu"),
        ("Va_deg", buses, "va_{}_deg"),
        ("Pf_MW", branches, "p_from_{}_mw"),
        ("Qf_Mvar", branches, "q_from_{}_mvar"),
    ]:
        assert_matches_book(name, table[column.format("mean")])
        assert_matches_book(f"sd_{name}", table[column.format("std")])


def test_the_books_cumulants(book):
    assert_matches_book("K_V4", book["vm"].values[3])
    assert_matches_book("K_P56_pu", book["p_from"].values[9])
    laws = jax.jit(lambda given: [each.law.cumulants().values for each in given])(inputs()[:4])
    for name, law, sign in zip(["plant1", "plant2", "P9", "Q9"], laws, [1, 1, -1, -1], strict=True):
        assert_matches_book(f"K_{name}", law * float(sign) ** np.arange(1, 9))


@pytest.mark.parametrize(
    ("key", "method", "order"),
    [
        ("normal", "gram-charlier", 2),
        ("gram_charlier_6", "gram-charlier", 6),
        ("gram_charlier_8", "gram-charlier", 8),
        ("edgeworth_6", "edgeworth", 8),
        ("von_mises_4", "von-mises", 8),
    ],
)
def test_tail_probabilities(book, key, method, order):
    whole = [book[field][i] for field, i in WATCHED.values()]
    normal = np.array([each.normal_variance for each in whole])
    laws = Cumulants(np.array([each.values for each in whole])[:, :order], normal)
    known = [BEYOND["tail_probability"][name] for name in WATCHED]
    limits, expected = (np.array([each[k] for each in known]) for k in ("threshold", key))
    np.testing.assert_allclose(laws.above(limits, method), expected, atol=1e-6)
    assert (laws.is_improper(limits, method) == (expected < 0)).all()


def test_the_result_speaks_and_is_drawn(book, tmp_path):
    tight = cumulant_flow(GRID.with_buses(vm_max=1.02).with_branches(rating=0.53), inputs())
    printed = EXAMPLE["printed"]["Pr_V4_above_1_02"][0]
    assert tight.tables()["buses"].high_voltage_probability[4] == pytest.approx(printed, abs=0.002)
    assert "high voltage at bus 1: 1" in repr(tight) and "series leaves 0 to 1" in repr(tight)
    assert len(pf.plot(tight, tmp_path / "a.png").axes) == 3
    heavy = cumulant_flow(GRID.with_branches(x=9 * GRID.branches.x), inputs())
    assert "no solution" in repr(heavy) and np.isnan(heavy["vm"].values).all()


@pytest.mark.slow
def test_tied_powers_form_one_source():
    *plants, p, _, normal_p, normal_q = inputs()
    both = LoadScale(Discrete(p.law.values / 0.295, p.law.probabilities), p.rows)
    tied = [*plants, both, normal_p, normal_q]
    result = cumulant_flow(GRID, tied, outputs=lambda solution: {"v9": solution.vm[8]})
    assert result["v9"].std == pytest.approx(BEYOND["sd_V9_with_P_and_Q_of_bus9_tied"], rel=1e-6)


@pytest.mark.slow
def test_correlated_inputs_follow_closed_forms():
    # Bus 8 hangs on one lossless branch, which carries just what the plants there give.
    spread, rho = 0.3, 0.6
    skewed = Injection(Continuous(stats.lognorm(spread, scale=0.1)), [7, 7])
    matrix = [[1, -0.5], [-0.5, 1]]
    normal = Injection(Normal(0.0, [0.01, 0.02]), [7, 7])
    given = [Correlated(skewed, rho), Correlated(normal, matrix)]
    law = cumulant_flow(GRID, given, outputs=["p_to"], order=3)["p_to"].values[13]
    own, joint, mean = np.exp(spread**2), np.exp(rho * spread**2), 0.1 * np.exp(spread**2 / 2)
    second, third = 2 * own + 2 * joint, 2 * own**3 + 6 * own * joint**2
    assert law[0] == pytest.approx(2 * mean, rel=1e-4)
    assert law[1] == pytest.approx(mean**2 * (second - 4) + 1e-4 + 4e-4 - 2e-4, rel=2e-3)
    assert law[2] == pytest.approx(mean**3 * (third - 6 * second + 16), rel=0.02)


@pytest.mark.slow
def test_outages_are_two_point_sources_and_a_failed_one_is_flagged():
    grid = GRID.with_branches(x=GRID.branches.x.at[1].set(2.0))  # so that 1-2 cannot be lost
    result = cumulant_flow(grid, BranchOutages([0.1, 0.02, 0.5], [4, 16, 0]), outputs=["vm"])
    expected = np.zeros((14, 3))
    expected[:, 0] = before = np.abs(pypower_flow(grid)[0])
    for row, q in (4, 0.1), (16, 0.02):
        change = np.abs(pypower_flow(grid.with_branches(closed=np.arange(20) != row))[0]) - before
        expected += change[:, None] ** [1, 2, 3] * [q, q * (1 - q), q * (1 - q) * (1 - 2 * q)]
    np.testing.assert_allclose(result["vm"].values[:, :3], expected, rtol=1e-4, atol=1e-14)
    assert np.flatnonzero(result.failed_outages).tolist() == [0]
    assert "first branch 1 (1-2)" in repr(result)


@pytest.mark.slow
def test_an_outage_as_injections():
    known = np.reshape(BEYOND["branch_outage"]["9-14"]["injection_pu"], (2, 14))[:, [8, 13]]
    np.testing.assert_allclose(outage_injection(GRID, 16), known[0] + 1j * known[1], atol=1e-6)


@pytest.mark.slow
def test_a_tail_probability_has_a_gradient():
    def risk(parameters):
        x, spread = parameters[:-1], parameters[-1]
        loads = LoadScale(Normal(1.0, 10 * spread))
        result = cumulant_flow(GRID.with_branches(x=x), loads, outputs=["losses"], order=2)
        return result["losses"].above(jnp.array(0.15))

    check_gradient(risk, np.append(GRID.branches.x, 0.01), step=1e-6)


@pytest.mark.slow
def test_a_batch_equals_a_loop():
    def losses(mean):
        return cumulant_flow(GRID, LoadScale(Normal(mean, 0.1)), outputs=["losses"], order=2)

    means = np.array([0.8, 1.1, 9.0])
    batch = jax.jit(jax.vmap(losses))(means)
    assert batch.converged.tolist() == [True, True, False]
    np.testing.assert_allclose(batch["losses"].values, [losses(m)["losses"].values for m in means])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: LoadP(Normal(0, 1), [99]), "LoadP's rows holds 99"),
        (lambda: LoadP(Normal(0, 1), [1, 1]), "names a row twice"),
        (lambda: LoadScale(Normal(1, [0.1, 0.2])), "has 11 rows"),
        (lambda: Correlated(LoadScale(Normal(1, 1)), np.eye(2)), "have 11 variables"),
        (lambda: Correlated(LoadScale(Normal(1, 1)), 1.9 * np.eye(3) - 0.9), "eigenvalue -0.8"),
        (lambda: Correlated(LoadScale(Normal(1, 1)), [[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: Correlated(BranchOutages(0.1), 0.5), "independent branch outages"),
        (lambda: GeneratorOutages(0.1), "in place of GeneratorOutages"),
    ],
)
def test_bad_inputs_are_refused(given, message):
    with pytest.raises(CaseError, match=message):
        cumulant_flow(GRID, given())
