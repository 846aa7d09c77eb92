"""One structure serves every test here, so that its programs compile once."""

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import pfjax as pf
from pfjax.dynamics import Models
from pfjax.stability import (
    Arnoldi,
    InverseIteration,
    ModeStatus,
    PowerIteration,
    linearise,
    modes,
    step_for_shift,
)
from tests.stability.book import ORDER, assert_same_spectrum, complexes, example, nine_bus

GRID, MODELS = nine_bus()
FIRST, SECOND, SOLVERS = map(example, ["example_8_1", "example_8_2", "solvers_and_sensitivity"])
UNDAMPED = MODELS.replace("GENCLS", d=0).replace("FourthOrderMachine", d=0)


@pytest.fixture(scope="module")
def result():
    return modes(GRID, MODELS)


def matrix_of(grid=GRID, models=MODELS, **options):
    return linearise(grid, models).state_matrix(**options).to_numpy()


def place_of(result, hz):
    return np.abs(result.frequency_hz - hz).argmin()


def test_example_8_1_initial_states():
    x = np.asarray(linearise(GRID, MODELS).x0)[ORDER]
    printed = FIRST["printed"]["table_8_1"]
    np.testing.assert_allclose(np.degrees(x[[0, 2, 9]]), [u["delta_deg"] for u in printed], 0, 1e-5)
    expected = [unit[name] for unit in printed[1:] for name in ("Eq1", "Ed1", "Efq")]
    np.testing.assert_allclose(x[[4, 5, 6, 11, 12, 13]], expected, 0, 1e-5)


@pytest.mark.parametrize("unit", range(3))
def test_example_8_1_unit_matrices(unit):
    a, b, c, d = (each.toarray() for each in linearise(GRID, MODELS).blocks(network=False))
    x, v = np.split(ORDER, [2, 9])[unit], [2 * unit, 2 * unit + 1]
    ours = {
        "A": a[np.ix_(x, x)],
        "B": b[np.ix_(x, v)],
        "C": -c[np.ix_(v, x)],
        "D": -d[np.ix_(v, v)],
    }
    for name, expected in FIRST["recomputed"]["unit_matrices"][unit].items():
        np.testing.assert_allclose(ours[name], expected, 0, 1e-7)
    printed = FIRST["printed"]["unit_matrices"][unit]
    rows, columns = ([1, 2, 3, 6], [0, 2, 3]) if unit else ([1], [0])
    np.testing.assert_allclose(ours["B"][rows], printed["B_rows"], 0, 1e-5)
    np.testing.assert_allclose(ours["C"][:, columns], printed["C_columns"], 0, 1e-5)
    np.testing.assert_allclose(ours["D"], printed["D"], 0, 1e-5)


def test_example_8_1_eigenvalues(result):
    expected = FIRST["recomputed"]["state_matrix"]
    np.testing.assert_allclose(matrix_of()[np.ix_(ORDER, ORDER)], expected, 0, 1e-7)
    assert_same_spectrum(result.spectrum(), complexes(FIRST["printed"]["eigenvalues"]), 1e-5)
    assert result.status == ModeStatus.STABLE and result.reference_modes == 1
    assert result.swing.tolist() == [True, True] + [False] * 9


def test_example_8_2_frequency_damping_and_leading_states(result):
    printed = SECOND["printed"]
    places = [place_of(result, hz) for hz in printed["hz"]]
    np.testing.assert_allclose(result.frequency_hz[places], printed["hz"], 0, 1e-5)
    np.testing.assert_allclose(result.damping[places], printed["zeta"], 0, 1e-5)
    leading = np.abs(result.participation[places][:, ORDER]).argmax(axis=1)
    assert [SECOND["inputs"]["states"][i] for i in leading] == printed["largest_participation"]


@pytest.mark.parametrize("source", ["printed", "recomputed"])
def test_example_8_2_vectors(result, source):
    vectors = {"u": result.left, "v": result.right, "p": result.participation}
    hz = dict(zip(["6", "8", "12", "14"], SECOND["printed"]["hz"], strict=True))
    for name, entries in SECOND[source]["table_8_3" if source == "printed" else "vectors"].items():
        ours = vectors[name[0]][place_of(result, hz[name[1:]]), ORDER]
        ours = ours / ours[np.abs(ours).argmax()]
        modulus, phase = np.transpose(entries)
        if (source, name) == ("printed", "u8"):
            phase[0] = 90.86  # misprinted as 98.06
        np.testing.assert_allclose(np.abs(ours), modulus, 0, 1e-5)
        assert np.abs(np.angle(ours / np.exp(1j * np.radians(phase)), deg=True)).max() < 0.01


@settings(max_examples=10)
@given(st.floats(0.6, 1.3), st.floats(20, 400), st.floats(0, 5))
def test_eigenpairs_satisfy_their_definitions(loading, gain, damping):
    grid = GRID.with_loads(p=loading * np.asarray(GRID.loads.p))
    models = MODELS.replace("BookExciter", ka=gain).replace("GENCLS", d=damping)
    found, matrix = modes(grid, models), matrix_of(grid, models)
    values = found.eigenvalues[:, None]
    np.testing.assert_allclose(found.right @ matrix.T, values * found.right, 0, 1e-8)
    np.testing.assert_allclose(found.left @ matrix, values * found.left, 1e-7, 1e-6)
    np.testing.assert_allclose(found.participation.sum(axis=1), 1)
    np.testing.assert_allclose(found.spectrum().sum(), np.trace(matrix), 0, 1e-8)
    np.testing.assert_allclose(matrix[:, [0, 2, 6]].sum(axis=1), 0, 0, 1e-10)


def test_modes_depend_on_neither_angle_reference_nor_machine_base(result):
    grid = GRID.with_buses(va=np.asarray(GRID.buses.va) + 1).with_generators(
        base_mva=[400, 100, 100]
    )
    models = MODELS.replace("GENCLS", h=23.64 / 4, d=1 / 4, xd1=0.0608 * 4)
    np.testing.assert_allclose(modes(grid, models).eigenvalues, result.eigenvalues, 0, 1e-8)


def test_entry_sensitivity_matches_differences(result):
    for row, column in [(3, 3), (3, 0), (4, 10)]:
        change, moved = np.zeros((16, 16)), []
        change[row, column] = 1e-6
        for matrix in (matrix_of() + change, matrix_of() - change):
            values = np.linalg.eigvals(matrix)
            moved.append(values[np.abs(values - result.eigenvalues[0]).argmin()])
        expected = (moved[0] - moved[1]) / 2e-6
        np.testing.assert_allclose(result.entry_sensitivity(0)[row, column], expected, 1e-4)


def test_without_damping_the_common_speed_is_a_reference_too():
    found = modes(GRID, UNDAMPED)
    assert found.reference_modes == 2 and found.status == ModeStatus.STABLE
    relative = matrix_of(models=UNDAMPED, relative=True)
    assert_same_spectrum(np.linalg.eigvals(relative), found.spectrum()[:-2], 1e-9)
    whole = np.linalg.eigvals(matrix_of(models=UNDAMPED))
    assert_same_spectrum(whole[np.abs(whole) > 1e-4], found.spectrum()[:-2], 1e-9)


def test_undamped_classical_machines_swing_for_ever():
    # Without windings that move, and with xq = x'd, these machines are classical.
    frozen = {"td1": 1e12, "tq1": 1e12, "xq1": MODELS["FourthOrderMachine"].xd1}
    found = modes(GRID, UNDAMPED.replace("FourthOrderMachine", **frozen), swing_only=True)
    assert found.status == ModeStatus.MARGINAL and len(found.eigenvalues) == 2
    np.testing.assert_allclose(found.eigenvalues.real, 0, 0, 1e-8)


def test_the_order_of_tables_changes_no_mode(result):
    found = modes(GRID, Models(*reversed(list(MODELS))))
    np.testing.assert_allclose(found.eigenvalues, result.eigenvalues, 0, 1e-9)
    np.testing.assert_allclose(found.shapes[:2], result.shapes[:2], 0, 1e-9)


def test_uniform_damping_allows_relative_speeds():
    models = MODELS.replace("GENCLS", d=23.64).replace("FourthOrderMachine", d=[6.4, 3.01])
    relative = np.linalg.eigvals(matrix_of(models=models, relative=True))
    assert_same_spectrum([*relative, -0.5, 0], modes(GRID, models).spectrum(), 1e-9)
    assert matrix_of(relative=True).shape == (15, 15)


def test_an_infinite_bus_leaves_no_reference_mode():
    found = modes(GRID, MODELS.replace("GENCLS", h=0))
    assert found.reference_modes == 0 and len(found.spectrum()) == 14 and found.swing.sum() == 2


def test_a_unit_out_of_service_has_no_modes():
    found = modes(GRID.with_generators(in_service=[True, True, False]), MODELS)
    assert found.reference_modes == 1 and len(found.spectrum()) == 9 and found.swing.sum() == 1


def test_each_island_has_its_own_reference():
    grid = GRID.with_branches(closed=~np.isin(np.arange(9), [2, 3]))
    grid = grid.with_generators(p=[2.15, 0.6, 0.4])
    found, whole = modes(grid, MODELS), np.linalg.eigvals(matrix_of(grid))
    assert found.reference_modes == 2 and found.swing.sum() == 1
    assert_same_spectrum(found.spectrum(), whole, 1e-8)


@pytest.mark.parametrize("models", [MODELS, UNDAMPED])
def test_free_response_is_the_matrix_exponential(models):
    start, times = np.random.default_rng(0).standard_normal(16), [0, 0.3, 2.0]
    expected = [scipy.linalg.expm(matrix_of(models=models) * t) @ start for t in times]
    np.testing.assert_allclose(
        modes(GRID, models).free_response(start, times), expected, 1e-7, 1e-6
    )


def test_inverse_iteration_finds_the_mode_nearest_each_shift(result):
    cases = SOLVERS["recomputed"]["inverse_iteration"]
    found = modes(GRID, MODELS, solver=InverseIteration(complexes([c["shift"] for c in cases])))
    np.testing.assert_allclose(
        found.eigenvalues, complexes([c["eigenvalue"] for c in cases]), 0, 1e-7
    )
    np.testing.assert_allclose(found.participation[:2], result.participation[:2], 0, 1e-8)
    assert found.status == ModeStatus.UNPROVEN and not found.stable


def test_a_real_shift_cannot_find_a_pair():
    found = modes(GRID, MODELS, solver=InverseIteration(-1.3))
    assert found.status == ModeStatus.NOT_CONVERGED and np.isnan(found.eigenvalues).all()
    assert "did not converge" in found.summary()


def test_power_iteration_finds_the_fastest_modes_and_stops_at_a_pair():
    expected = [case["eigenvalue"] for case in SOLVERS["recomputed"]["power_with_deflation"]]
    found = modes(GRID, MODELS, solver=PowerIteration(4))
    np.testing.assert_allclose(found.eigenvalues, expected, 0, 1e-6)
    assert found.converged
    found = modes(GRID, MODELS, solver=PowerIteration(5, max_steps=1500))
    assert found.status == ModeStatus.NOT_CONVERGED and found.found.sum() == 4


def test_arnoldi_agrees_with_qr(result):
    found = modes(GRID, MODELS, count=2, swing_only=True, solver=Arnoldi(per_shift=2))
    np.testing.assert_allclose(found.eigenvalues, result.eigenvalues[:2], 0, 1e-8)
    np.testing.assert_allclose(found.participation, result.participation[:2], 0, 1e-8)
    assert "does not prove" in found.summary()


def test_a_band_keeps_its_modes_but_the_verdict_covers_all():
    models = MODELS.replace("FourthOrderMachine", d=[-10, 1])
    found = modes(GRID, models, band_hz=(1.8, 3), count=2)
    assert found.found.tolist() == [True, False] and found.damping[0] > 0
    assert found.status == ModeStatus.UNSTABLE and "doubles" in found.summary()


def test_a_mode_is_followed_past_another(result):
    later = modes(GRID, MODELS.replace("GENCLS", d=150).replace("FourthOrderMachine", d=[25, 1]))
    assert later.matching(result)[:2].tolist() == [1, 0]


def test_the_report_names_groups_and_sites(result):
    tables = result.tables()
    swing = tables["swing_modes"]
    assert swing["flag"].tolist() == ["poor", ""]
    assert swing["group"].tolist() == ["2 3", "3"] and swing["against"][1] == "1"
    # The classical machine takes a larger part than the third, but can have no stabiliser.
    assert swing["stabiliser_sites"].tolist() == ["2 3", "3 2"]
    assert tables["modes"]["kind"].tolist()[:5] == ["local"] * 2 + ["control"] * 2 + ["aperiodic"]
    assert "2, 3 against 1; PSS at 2, 3" in result.summary()


def test_no_power_flow_is_a_status(tmp_path):
    found = modes(GRID.with_loads(p=20 * np.asarray(GRID.loads.p)), MODELS)
    assert found.status == ModeStatus.NO_POWER_FLOW and np.isnan(found.least_damping)
    assert "no solution" in found.summary() and found.tables()["modes"].empty
    assert len(pf.plot(found).axes) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"band_hz": (2, 1)},
        {"band_hz": 2},
        {"count": 0},
        {"min_damping": 5},
        {"band_hz": (0, 2), "solver": Arnoldi()},
        {"count": 1, "solver": InverseIteration(8j)},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(pf.CaseError):
        modes(GRID, MODELS, **options)


def swing_mode(theta, loading):
    """The least damped mode as KA, D, X'd and the MW of unit 2 move, and the loads."""
    own = np.array([1, 0])
    grid = GRID.with_generators(p=GRID.generators.p + theta[3] * np.array([0, 0.01, 0]))
    machine = MODELS["FourthOrderMachine"]
    models = MODELS.replace("BookExciter", ka=200 + theta[0] * own).replace(
        "FourthOrderMachine", d=1 + theta[1] * own, xd1=machine.xd1 + theta[2] * own
    )
    return modes(grid.with_loads(p=loading * GRID.loads.p), models)


@pytest.mark.slow
def test_the_step_for_a_wanted_shift_makes_that_shift(result):
    flow = pf.power_flow(GRID, tol=1e-10)

    def mode(gains):
        models = MODELS.replace("BookExciter", ka=gains["ka"])
        return modes(GRID, models, flow=flow, count=1).eigenvalues[0]

    start = {"ka": np.array([200.0, 200.0])}
    step = step_for_shift(mode, start, -1e-4)
    moved = mode({"ka": start["ka"] + np.asarray(step["ka"])}) - result.eigenvalues[0]
    assert moved.real == pytest.approx(-1e-4, rel=1e-2)


def test_the_step_is_the_least_and_a_complex_shift_sets_the_frequency_too():
    def mode(x):
        return (3 + 1j) * x[0] + 4 * x[1]

    np.testing.assert_allclose(step_for_shift(mode, np.zeros(2), -25), [-3, -4])
    np.testing.assert_allclose(step_for_shift(mode, np.zeros(2), -25 + 1j), [1, -7])


@pytest.mark.slow
def test_total_derivatives_match_the_reference_in_forward_mode():
    slopes = jax.jit(jax.jacfwd(lambda theta: swing_mode(theta, 1.0).eigenvalues[0]))(np.zeros(4))
    expected = complexes(list(SOLVERS["recomputed"]["total_sensitivity"].values()))
    np.testing.assert_allclose(slopes, expected, 1e-5)


@pytest.mark.slow
def test_a_batch_equals_a_loop_and_a_failed_member_spoils_no_gradient():
    loadings, zero = np.array([0.8, 20.0, 1.1]), np.zeros(4)

    def total(theta):
        batch = jax.vmap(swing_mode, (None, 0))(theta, loadings)
        return jax.numpy.nansum(batch.least_damping), batch

    gradient, batch = jax.jit(jax.grad(total, has_aux=True))(zero)
    assert "2 stable, 1 no_power_flow" in batch.summary()
    for member in (0, 2):
        alone = swing_mode(zero, loadings[member])
        np.testing.assert_allclose(batch.member(member).spectrum(), alone.spectrum(), 0, 1e-8)
    for slope, step in zip(gradient, np.diag([1e-2, 1e-3, 1e-5, 1e-2]), strict=True):
        up, down = (sum(swing_mode(s, k).least_damping for k in (0.8, 1.1)) for s in (step, -step))
        np.testing.assert_allclose(slope, (up - down) / (2 * step.sum()), 1e-5)


def test_second_derivatives_are_refused():
    with pytest.raises(NotImplementedError, match="first derivatives"):
        flow = pf.power_flow(GRID, tol=1e-10)

        def damping(d):
            return modes(GRID, MODELS.replace("GENCLS", d=d), flow=flow).least_damping

        jax.eval_shape(jax.jacfwd(jax.jacfwd(damping)), 1.0)
