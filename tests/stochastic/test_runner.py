import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pfjax import CaseError
from pfjax.stochastic import Outcome, Stop, run_samples

SPREAD = np.array([1.0, 1e-3, 0.0])


def gaussian(spread, key, index):
    z = jax.random.normal(key)
    failed = index % 50 == 7
    x = jnp.where(failed, jnp.nan, 1000 + spread * z)
    return Outcome({"x": x, "z": z, "tail": z > 1, "never": z > 99}, failed)


def tilted(shift, key, index):
    z = shift + jax.random.normal(key)
    return Outcome({"z": z, "tail": z > 4}, log_weight=shift**2 / 2 - shift * z)


def run(spread=SPREAD, **options):
    usual = {"samples": 5000, "chunk": 512, "quantiles": ["x"], "keep": ["x"]}
    return run_samples(gaussian, spread, **usual | options)


def assert_same(a, b, rtol=1e-9):
    for first, second in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_allclose(first, second, rtol=rtol, atol=0)


@settings(max_examples=10)
@given(samples=st.integers(300, 3000), seed=st.integers(0, 2**40))
def test_streaming_statistics_are_numpys(samples, seed):
    result = run(samples=samples, seed=seed)
    failed = np.arange(samples) % 50 == 7
    x = result.kept["x"][~failed]
    assert (result.samples, result.failed) == (samples, failed.sum())
    np.testing.assert_allclose(result["x"].mean, x.mean(0), rtol=1e-13)
    np.testing.assert_allclose(result["x"].std, x.std(0, ddof=1), rtol=1e-9)
    np.testing.assert_allclose(result["x"].stderr, stats.sem(x), rtol=1e-9)
    np.testing.assert_array_equal(result["x"].min, x.min(0))
    np.testing.assert_allclose(result["x"].quantile([0, 1]), [x.min(0), x.max(0)], rtol=1e-14)
    assert result["tail"].mean == pytest.approx((x[:, 0] > 1001).mean())
    assert result["tail"].stderr == pytest.approx(stats.sem(x[:, 0] > 1001))


def test_sample_i_draws_from_fold_in():
    z = jax.random.normal(jax.random.fold_in(jax.random.key(3), 700))
    assert run(seed=3).kept["x"][700, 0] == pytest.approx(1000 + float(z), rel=1e-15)


def test_quantiles_are_within_a_fiftieth_of_a_deviation():
    result, shares = run(samples=50_000), [0.01, 0.05, 0.5, 0.9, 0.99]
    error = result["x"].quantile(shares) - np.nanquantile(result.kept["x"], shares, axis=0)
    assert (np.abs(error) <= 0.02 * SPREAD + 1e-12).all()


def test_an_unseen_event_gets_a_bound_and_never_meets_a_target():
    result = run(stop=Stop(0.5, ("never",)))
    never = result["never"]
    assert (never.mean, result.samples, result.reached_target) == (0, 5000, False)
    assert 3 * never.stderr == pytest.approx(never.interval(0.9)[1], rel=0.01)


def test_the_chunk_changes_neither_the_result_nor_where_it_stops():
    small, large = (run(chunk=chunk, stop=Stop(0.04, ("tail",))) for chunk in (37, 512))
    assert_same(small, large)
    assert large.reached_target
    assert 1000 < large.samples < 5000
    assert 0.036 < large["tail"].relative_error <= 0.04


def test_weights_give_the_true_law():
    result = run_samples(tilted, 4.0, samples=20_000)
    exact = stats.norm.sf(4)
    variance = np.exp(16) * stats.norm.sf(8) - exact**2
    assert result["tail"].stderr == pytest.approx(np.sqrt(variance / 20_000), rel=0.05)
    assert abs(result["tail"].mean - exact) < 3 * result["tail"].stderr
    z = run_samples(tilted, 0.5, samples=20_000, quantiles=["z"])["z"]
    assert z.std == pytest.approx(1, abs=0.03)
    assert z.quantile(0.9) == pytest.approx(stats.norm.ppf(0.9), abs=0.04)


@pytest.mark.parametrize("replicates", [1, 8])
def test_intervals_cover(replicates):
    covered = {"z": 0, "tail": 0}
    for seed in range(200):
        result = run(samples=512, seed=seed, replicates=replicates)
        for name, exact in ("z", 0), ("tail", stats.norm.sf(1)):
            low, high = result[name].interval()
            covered[name] += low <= exact <= high
    assert all(181 <= count <= 198 for count in covered.values()), covered


def test_new_values_do_not_recompile_and_a_batch_may_be_taken_whole():
    @chex.assert_max_traces(n=1)
    def whole(offset, keys, index):
        return {"index": index + offset}

    for offset, samples in (0.0, 100), (5.0, 1000):
        result = run_samples(whole, offset, samples=samples, seed=samples, chunk=64, batched=True)
        assert result["index"].mean == pytest.approx(offset + (samples - 1) / 2)


@pytest.mark.parametrize(
    "options", [{"samples": 0}, {"samples": 2.5}, {"samples": 2**32}, {"chunk": 0}, {"seed": "a"}]
)
def test_bad_counts_are_named(options):
    with pytest.raises(CaseError, match=f"{next(iter(options))} is"):
        run(**options)


def test_a_checkpoint_extends_to_the_unbroken_run(tmp_path):
    path = tmp_path / "run.npz"
    run(samples=1024, checkpoint=path)
    assert_same(run(checkpoint=path), run(), rtol=0)
    assert_same(run(checkpoint=path), run(), rtol=0)
    assert [file.name for file in tmp_path.iterdir()] == ["run.npz"]


def test_a_run_that_met_its_target_resumes_to_the_same_end(tmp_path):
    options = {"stop": Stop(0.04, ("tail",)), "checkpoint": tmp_path / "run"}
    assert_same(run(**options), run(**options), rtol=0)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"seed": 1}, "another study"),
        ({"spread": SPREAD + 1e-12}, "another study"),
        ({"keep": []}, "another study"),
        ({"samples": 600}, "already holds 5000"),
    ],
)
def test_another_studys_checkpoint_is_refused(tmp_path, options, reason):
    path = tmp_path / "run"
    run(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(CaseError, match=reason):
        run(checkpoint=path, **options)
    assert path.read_bytes() == before


def test_a_changed_function_is_told_by_its_first_samples(tmp_path):
    run(checkpoint=tmp_path / "run", identity=())
    with pytest.raises(CaseError, match="first samples differ"):
        run(2 * SPREAD, checkpoint=tmp_path / "run", identity=())


def test_a_damaged_checkpoint_is_refused(tmp_path):
    path = tmp_path / "run.npz"
    run(checkpoint=path)
    good, arrays = path.read_bytes(), dict(np.load(path))
    np.savez(path, **arrays | {"version": 99})
    middle = len(good) // 2
    flipped = good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1 :]
    cases = {path.read_bytes(): "version 99", b"": "empty", b"my notes": "not a checkpoint"}
    for content, reason in (cases | {good[:middle]: "damaged", flipped: "damaged"}).items():
        path.write_bytes(content)
        with pytest.raises(CaseError, match=reason):
            run(checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(CaseError, match="no folder"):
        run(checkpoint=tmp_path / "missing" / "run")


def test_a_weighted_event_that_every_sample_sees_has_the_error_of_its_weights():
    def inside(rate, key, index):
        return Outcome({"event": index >= 0}, log_weight=jnp.log(rate * jax.random.uniform(key)))

    event = run_samples(inside, 2e-5, samples=4096)["event"]
    assert event.stderr == pytest.approx(2e-5 / np.sqrt(12 * 4096), rel=0.05)
    assert not event.few_samples


@pytest.mark.parametrize("replicates", [1, 16])
def test_intervals_of_rare_events_cover(replicates):
    def rare(chances, key, index):
        event = jax.random.uniform(key) < chances
        return {"event": event, "cost": 5.0 * event}

    chances, covered = np.array([0.3, 2.2, 5, 12]) / 512, 0
    for seed in range(100):
        result = run_samples(rare, chances, samples=512, seed=seed, replicates=replicates)
        low, high = result["event"].interval()
        covered += (low <= chances) & (chances <= high)
        seen = (512 * result["event"].mean).round()
        assert result["cost"].few_samples[(seen > 0) & (seen < 10)].all()
    assert (covered >= 88).all()
