import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pfjax as pf
from pfjax.io.reliability import read_load_profile, rts79
from pfjax.stochastic.reliability import Outages, generation_adequacy, markov_law
from tests.reliability_examples import example

RTS = rts79()
KNOWN = example("rts79_generation")["recomputed"]


def one_bus(capacities, load):
    return pf.Grid(
        pf.Buses(id=[1], kind=3),
        pf.Branches(from_bus=[], to_bus=[], x=[]),
        pf.Generators(bus=[0] * len(capacities), p_max=capacities),
        pf.Loads(bus=[0], p=load),
    )


def test_example_3_1():
    known = example("ex3_1_outage_table")
    rates = known["frequency_extension"]
    outages = Outages.from_rates(rates["failure_rate_per_yr"], rates["repair_h"])
    table = generation_adequacy(one_bus([0.3, 0.4], 0.5), outages)
    assert_allclose(table.probability, known["printed"]["p"], atol=1e-12)
    assert_allclose(table.cumulative, known["printed"]["P"], atol=1e-12)
    assert_allclose(8760 * np.asarray(table.frequency_per_hour), rates["F_per_yr"], atol=1e-10)
    assert table.tables()["outages"].index.tolist() == [0, 30, 40, 70]


def test_rts_at_its_peak(tmp_path):
    result, peak, table = generation_adequacy(*RTS[:2]), KNOWN["peak"], KNOWN["table"]
    found = result.lolp, result.eens_mwh, result.lolf, result.duration_hours
    names = "LOLP", "EENS_MWh_8760", "LOLF_per_8760h", "LOLD_h"
    assert_allclose(found, [peak[name] for name in names], rtol=1e-9)
    assert_allclose(np.asarray(result.cumulative)[table["outage_MW"]], table["P"], rtol=1e-9)
    frequency = np.asarray(result.frequency_per_hour)[table["outage_MW"]]
    assert_allclose(frequency, table["F_per_h"], rtol=1e-9)
    assert "0.0845781" in result.summary()
    assert pf.plot(result).axes[0].lines[1].get_xdata()[0] == pytest.approx(555)


@pytest.mark.parametrize("peak", ["2394", "2622", "2850", "3135"])
def test_rts_over_its_year(peak):
    known = KNOWN["annual_by_peak_MW"].get(peak, KNOWN["annual"])
    result = generation_adequacy(*RTS[:2], load_profile=RTS.load_profile * int(peak) / 2850)
    found = result.lole_hours, result.lole_days, result.eens_mwh, result.lolf, result.duration_hours
    assert_allclose(found, list(known.values()), rtol=1e-9)


@pytest.mark.parametrize("std", ["0.02", "0.05"])
def test_forecast_error(std):
    result = generation_adequacy(*RTS[:2], load_profile=RTS.load_profile, load_std=float(std))
    assert_allclose(result.lole_days, KNOWN["LOLE_d_with_seven_step_peak_uncertainty"][std], 1e-9)


def test_gradients_of_the_table():
    def lole(q):
        return generation_adequacy(RTS.grid, Outages(q), load_profile=RTS.load_profile).lole_hours

    slopes = np.asarray(jax.jit(jax.grad(lole))(RTS.outages.generator_unavailability))[:, 0]
    sizes = np.round(100 * np.asarray(RTS.grid.generators.p_max)).tolist()
    for size, slope in KNOWN["dLOLE_h_dFOR_of_one_unit_by_size"].items():
        assert_allclose(slopes[sizes.index(int(size))], slope, rtol=1e-9)


def test_a_batch_of_loads_whose_slope_is_lolp():
    def edns(load):
        result = generation_adequacy(one_bus([0.3, 0.4], load), Outages([0.04, 0.06]))
        return result.edns, result.lolp

    slopes, lolp = jax.jit(jax.vmap(jax.grad(edns, has_aux=True)))(np.array([0.2, 0.35, 0.5, 0.8]))
    assert_allclose([slopes, lolp], [[0.0024, 0.06, 0.0976, 1]] * 2)


@settings(max_examples=20)
@given(st.permutations([0.2, 0.4, 0.6]), st.floats(0, 0.4), st.floats(0, 0.4), st.integers(0, 13))
def test_derated_units_match_enumeration(sizes, out, derated, tenths):
    outages = Outages([[out, derated]], generator_share_lost=[[1, 0.5]])
    result = generation_adequacy(one_bus(sizes, tenths / 10), outages)
    states = np.array(list(itertools.product(range(3), repeat=3)))
    chance = np.array([1 - out - derated, out, derated])[states].prod(axis=1)
    short = (tenths / 10 - np.array([1, 0, 0.5])[states] @ sizes).clip(0)
    assert_allclose(
        [result.lolp, result.edns], [chance @ (short > 1e-9), chance @ short], atol=1e-12
    )
    assert np.isnan(result.duration_hours) or not (out or derated)


def test_a_coarse_step_keeps_the_mean_outage():
    table = generation_adequacy(one_bus([0.3, 0.4], 0.5), Outages([0.04, 0.06]), step_mw=12)
    assert_allclose(np.dot(table.probability, table.outage), 0.3 * 0.04 + 0.4 * 0.06)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Outages([0.1, 1.2]), "generator_unavailability is 1.2 in row 2"),
        (lambda: Outages([[0.6, 0.6]]), "add up to at most 1"),
        (lambda: Outages(0, np.nan), "branch_unavailability is nan"),
        (lambda: Outages.from_rates([1, -2], 10), "generator_failures_per_year is -2 in row 2"),
        (lambda: Outages("often"), "arrays of numbers"),
        (lambda: generation_adequacy(RTS.grid, Outages([0.1, 0.2])), r"needs \(33, 1\)"),
        (lambda: generation_adequacy(*RTS[:2], load_profile=[1, np.nan]), "nan in row 2"),
        (lambda: generation_adequacy(*RTS[:2], load_profile=np.ones((5, 3))), "a row of 17"),
        (lambda: generation_adequacy(*RTS[:2], forecast_std=5), "forecast_std is 5"),
        (lambda: generation_adequacy(*RTS[:2], step_mw=0), "step_mw is 0"),
        (lambda: generation_adequacy(one_bus([np.inf], 1), Outages()), "1 has no capacity limit"),
        (lambda: markov_law([[0.5, 0.4], [0, 1]], [1, 0], 1), "Row 1 of transition"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(pf.CaseError, match=message):
        build()


def test_a_two_state_chain_follows_its_closed_form():
    fails, mends = 0.02, 0.1
    law = markov_law([[1 - fails, fails], [mends, 1 - mends]], [1, 0], 7)
    assert_allclose(law[1], fails / (fails + mends) * (1 - (1 - fails - mends) ** 7))


def test_a_load_profile_from_a_table(tmp_path):
    (path := tmp_path / "load.csv").write_text("Hour;Load scale\n1;0,5\n2;1\n")
    assert read_load_profile(path).tolist() == [0.5, 1]
