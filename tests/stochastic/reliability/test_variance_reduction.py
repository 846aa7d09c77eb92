import numpy as np
import pytest

from pfjax.io.reliability import rts79
from pfjax.stochastic.reliability import CrossEntropy, Sobol, adequacy
from tests.reliability_examples import (
    assert_intervals_cover,
    assert_precise,
    example,
    five_bus,
    five_bus_exact,
)

pytestmark = pytest.mark.slow
SAMPLES = 1024


@pytest.mark.parametrize(
    ("options", "least_gain"),
    [
        ({"sampler": Sobol()}, 1.5),
        ({"control_variates": True}, 1.12),  # 1.185, by HiGHS on all 960 states
        ({"sampler": CrossEntropy(rounds=1, training_samples=SAMPLES)}, 2),
    ],
    ids=["sobol", "control", "cross-entropy"],
)
def test_intervals_cover_and_are_narrower(options, least_gain):
    results = assert_intervals_cover(
        lambda seed: adequacy(*five_bus(), samples=SAMPLES, seed=seed, **options), *five_bus_exact()
    )
    plain = example("ex3_2_monte_carlo")["recomputed"]["beta_EENS_20000"] ** 2 * 20_000 / SAMPLES
    assert plain / np.mean([each.eens_mwh.relative_error**2 for each in results]) > least_gain


def test_hourly_rts_to_one_percent_in_few_samples():
    grid, outages, profile = rts79()
    options = {"sampler": CrossEntropy(), "control_variates": True, "relative_error": 0.01}
    result = adequacy(grid, outages, load_profile=profile, **options)
    assert_precise(result, "hourly")
    assert max(result.eens_mwh.relative_error, result.lolp.relative_error) <= 0.01
    assert result.samples < 20_000  # plain sampling needs 17 million
    assert result.bus_eens_mwh.value.sum() == pytest.approx(result.eens_mwh.value)
    assert (result.hours, np.isnan(result.lolf.value)) == (8736, True)
