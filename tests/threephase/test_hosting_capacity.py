"""The example in experiments/."""

import numpy as np
import pytest

from experiments import hosting_capacity as hosting
from pfjax.io.threephase import load_three_phase


@pytest.mark.slow
def test_capacity_of_a_resistive_line(tmp_path):
    # With next to no load, P = V (V - E) / R reaches the limit V.
    (path := tmp_path / "line.dss").write_text(
        """New Circuit.c phases=1 basekv=1 r1=1e-6 x1=0
        New Line.l sourcebus far phases=1 r1=1 x1=0 c1=0
        New Load.l 1 far 1 kw=20 pf=1 vmaxpu=2"""
    )
    excess, largest = hosting.overvoltage_of(load_three_phase(path))
    expected = 1.05 * 0.05 + hosting.LOAD_SHARE * 0.020
    np.testing.assert_allclose(hosting.by_monte_carlo(excess, largest, 4), expected, rtol=1e-4)
    np.testing.assert_allclose(hosting.by_gradient(excess, largest), expected, rtol=1e-5)
