import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

from pfjax import CaseWarning
from pfjax.io import load

# Tests count on these line numbers: buses 5-7, units 10-11, branches 14-15, and 17 for additions.
TINY = """\
function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  10 3 0 0 0 0 1 1.02 5 230 1 1.1 0.9;
  30 2 0 0 2 19 1 1 0 230 1 1.1 0.9;
  20 1 21.7 12.7 0 0 2 1 0 115 3 1.05 0.95;
];
mpc.gen = [
  10 0 0 300 -300 1.02 100 1 250 10;
  30 40 0 Inf -Inf 1.01 50 1 80 0;
];
mpc.branch = [
  10 30 0.01 0.1 0.02 250 0 0 0 0 1 -360 360;
  30 20 0 0.2 0 0 0 0 0.98 30 1 -20 0;
];
"""


@pytest.fixture(scope="session")
def tiny():
    return TINY


@pytest.fixture
def load_text(tmp_path):
    """Load a file with this content. A warning that a test does not expect fails it."""

    def load_text(content, name="tiny.m"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load(path)

    with warnings.catch_warnings():
        warnings.simplefilter("error", CaseWarning)
        yield load_text


@pytest.fixture(scope="session")
def assert_same_network():
    def check(a, b, rtol=0.0):
        assert (a.base_mva, a.frequency_hz) == (b.base_mva, b.frequency_hz)
        assert jax.tree.structure(a.tables()) == jax.tree.structure(b.tables())
        for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
            np.testing.assert_allclose(np.asarray(x, float), np.asarray(y, float), rtol=rtol)

    return check


@pytest.fixture(scope="session")
def sample():
    """The text of one of our own small files, with each `old` replaced by the `new` after it."""

    def sample(name, *edits):
        text = (Path(__file__).parents[1] / "data" / "formats" / name).read_text()
        for old, new in zip(edits[::2], edits[1::2], strict=True):
            assert old in text
            text = text.replace(old, new, 1)
        return text

    return sample
