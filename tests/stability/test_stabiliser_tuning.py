"""The example that tunes stabilisers does what it says."""

import numpy as np
import pytest

from experiments import stabiliser_tuning as tuning


@pytest.mark.slow
def test_every_swing_mode_exceeds_five_percent_and_simulation_agrees():
    logs, before, after, _ = tuning.tune()
    assert before.least_damping.min() < 0.02
    assert after.stable.all() and (after.swing.sum(axis=1) == 3).all()
    assert after.least_damping.min() > 0.05
    runs = [tuning.ring_down(point, logs) for point in tuning.POINTS.values()]
    simulated = [tuning.damping_in(*run) for run in runs]
    np.testing.assert_allclose(simulated, after.least_damping, 0, 1e-3)
