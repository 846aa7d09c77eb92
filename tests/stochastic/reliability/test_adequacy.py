import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pfjax as pf
from pfjax.io.reliability import rts79
from pfjax.stochastic.reliability import (
    Block,
    CrossEntropy,
    Enumeration,
    Gibbs,
    Outages,
    Sequential,
    adequacy,
)
from tests.reliability_examples import (
    assert_intervals_cover,
    assert_near,
    assert_precise,
    example,
    five_bus,
    five_bus_exact,
)

RTS = rts79()
CHUNK = 1024  # the same everywhere, so that tests share one compiled program


def study(grid=RTS.grid, outages=RTS.outages, **options):
    return adequacy(grid, outages, **{"samples": 20 * CHUNK, "chunk": CHUNK} | options)


@pytest.fixture(scope="module")
def peak():
    return study(samples=50_000, seed=1)


@pytest.fixture
def outage_table(tmp_path):
    lines = ["kind,row,failures_per_year,repair_hours"]
    for kind in ("generator", "branch"):
        q, hours = (
            getattr(RTS.outages, f"{kind}_{n}").ravel() for n in ("unavailability", "repair_hours")
        )
        lines += [
            f"{kind},{k + 1},{8760 * q[k] / (1 - q[k]) / hours[k]},{hours[k]}"
            for k in np.flatnonzero(q)
        ]
    (path := tmp_path / "outages.csv").write_text("\n".join(lines))
    return path


def test_rts_at_its_peak(peak):
    assert_precise(peak, "peak")
    assert_near(peak.duration_hours, 8760 * 0.084645 / 19.629)
    plain = example("rts79_composite")["recomputed_peak"]["plain"]
    errors = [plain[name]["se"] * np.sqrt(40) for name in ("LOLP", "EDNS_MW", "LOLF_per_8760h")]
    assert_allclose([peak.lolp.stderr, 100 * peak.edns.stderr, peak.lolf.stderr], errors, rtol=0.06)
    assert (peak.samples, peak.failed, peak.hours) == (50_000, 0, 8760)


def test_buses_add_up_to_the_system(peak):
    buses = peak.tables()["buses"]
    assert buses["eens_mwh"].sum() == pytest.approx(peak.eens_mwh.value)
    assert buses["lolp"].max() <= peak.lolp.value
    assert buses.loc[11].tolist() == [0, 0, 0, 0]  # it has no load
    assert buses["eens_mwh"].idxmax() == 18
    assert pf.plot(peak).axes[1].get_xticklabels()[0].get_text() == "18"


def test_rts_with_lower_ratings():
    grid = RTS.grid.with_branches(rating=0.8 * np.asarray(RTS.grid.branches.rating))
    assert_precise(study(grid), "peak_ratings_80pct")


def test_intervals_cover():
    assert_intervals_cover(
        lambda seed: study(samples=2 * CHUNK, seed=seed), 0.084645, 14.7016 * 8760
    )


def test_it_stops_at_a_target_error():
    result = study(samples=None, relative_error=0.05)
    assert result.reached_target
    assert 0.04 < result.eens_mwh.relative_error <= 0.05
    assert not study(samples=CHUNK, relative_error=0.001).reached_target


@pytest.mark.slow
def test_merging_changes_no_result_and_a_checkpoint_extends(tmp_path):
    file = tmp_path / "run.npz"
    options = {"seed": 1, "chunk": 1, "checkpoint": file}  # a chunk of one has nothing to merge
    study(samples=300, **options)
    found, known = study(samples=CHUNK, **options), study(samples=CHUNK, seed=1)
    for name in "lolp", "edns", "lolf", "bus_edns":
        assert_allclose(getattr(found, name), getattr(known, name), rtol=1e-10)
    saved = file.read_bytes()
    other = Outages(RTS.outages.generator_unavailability)
    with pytest.raises(pf.CaseError, match="another study"):
        study(outages=other, samples=CHUNK, **options)
    assert file.read_bytes() == saved


def test_no_loss_seen_gives_a_bound_and_not_a_zero_error():
    with pytest.warns(pf.CaseWarning, match="Too few losses"):
        result = study(outages=Outages(), samples=2000)
    assert tuple(result.lolp) == (0, 1 / 2000)
    assert result.eens_mwh.stderr == pytest.approx(2850 * 8760 / 2000)
    assert "below 0.0015" in result.summary()


def test_what_is_out_of_service_stays_out():
    grid = RTS.grid.with_generators(in_service=~np.isin(np.arange(33), [22, 23]))
    result = study(grid, Outages(np.isin(np.arange(33), [22]) * 0.5), samples=CHUNK)
    assert_allclose([result.lolp.value, result.edns.value], [1, 2.45])


def test_frequency_needs_repair_times():
    result = study(outages=Outages(RTS.outages.generator_unavailability), samples=CHUNK)
    assert np.isnan(result.lolf.value)
    assert "Frequency" not in result.summary()


def test_example_3_2_by_enumeration():
    result = adequacy(*five_bus(), sampler=Enumeration())
    assert result.samples == 960
    assert_allclose([result.lolp, result.eens_mwh], np.outer(five_bus_exact(), [1, 0]), rtol=1e-9)


def test_the_command(run_pfjax, outage_table, peak, tmp_path):
    arguments = "adequacy", "case24_ieee_rts", "--samples", 50_000, "--seed", 1, "--chunk", CHUNK
    status, printed, _ = run_pfjax(*arguments, "--outages", outage_table, "--json")
    document = json.loads(printed)
    assert status == 0
    assert document["lolp"] == pytest.approx(peak.lolp._asdict())
    assert document["eens_mwh"] == pytest.approx(peak.eens_mwh._asdict())
    assert [bus["id"] for bus in document["buses"]] == list(range(1, 25))
    status, printed, _ = run_pfjax(*arguments, "--outages", "rts79", "--plot", tmp_path / "a.png")
    assert printed.strip() == peak.summary()
    assert (tmp_path / "a.png").stat().st_size


def test_the_command_names_a_bad_cell(run_pfjax, outage_table):
    outage_table.write_text(
        "kind,row,failures_per_year,repair_hours\nbranch,3,1,10\nbranch,4,-1,10"
    )
    status, printed, error = run_pfjax("adequacy", "case24_ieee_rts", "--outages", outage_table)
    assert (status, printed) == (2, "")
    assert "outages.csv:3" in error
    assert "failures_per_year" in error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 0}, "samples is 0"),
        ({"sampler": Enumeration()}, "1e21 states"),
        ({"sampler": Sequential(), "outages": Outages(0.1)}, "needs a repair time"),
        ({"sampler": Sequential(), "control_variates": True}, "no control variate"),
        ({"sampler": Gibbs(), "relative_error": 0.1}, "cannot stop"),
        ({"sampler": Gibbs(chains=2)}, "chains is 2"),
        ({"sampler": Gibbs(blocks=[Block(branches=[38])])}, "38 in branches"),
        ({"sampler": CrossEntropy(rounds=-1)}, "rounds is -1"),
        ({"relative_error": 0}, "relative error is 0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(pf.CaseError, match=message):
        study(**options)
