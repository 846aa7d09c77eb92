"""Example 8.3 gives no data, but its printed shapes test the words that we put on a mode."""

import numpy as np

from pfjax.stability.oscillations import coherent_groups, stabiliser_sites, swing_kind
from tests.stability.book import example

EXAMPLE = example("example_8_3")
BUSES = np.array(EXAMPLE["inputs"]["generators"])


def described(name):
    mode = EXAMPLE["printed"][name]
    size, degrees = np.transpose(mode["speed_shape"])
    shape = size * np.exp(1j * np.radians(degrees))
    along, against = (BUSES[group].tolist() for group in coherent_groups(shape))
    sites = stabiliser_sites(np.array(mode["speed_participation"]), BUSES != 39)
    return swing_kind(mode["hz"], shape), along, against, BUSES[sites].tolist()


def test_mode_1_is_local_to_30_against_35_and_36():
    kind, along, against, sites = described("mode_1")
    assert (kind, along[0], against[:2], sites[:3]) == ("local", 30, [35, 36], [30, 36, 35])


def test_mode_9_is_the_whole_area_against_the_equivalent_which_takes_no_stabiliser():
    kind, along, against, sites = described("mode_9")
    assert (kind, sorted(along), against) == ("inter-area", list(range(30, 39)), [39])
    assert sites[0] == 34 and 39 not in sites


def test_between_the_books_bands_the_shape_decides():
    assert swing_kind(0.85, np.array([1, 0.8, -0.6, -0.7, 0.1])) == "inter-area"
    assert swing_kind(0.85, np.array([1, -0.8, 0.1, 0.05, 0.1])) == "local"
