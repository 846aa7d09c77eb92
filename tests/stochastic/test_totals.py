"""The kernel that adds a chunk to the totals, against the same in JAX."""

import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax.backend import native
from pfjax.stochastic import Outcome
from pfjax.stochastic.runner.totals import added, frames_of, no_totals

pytestmark = pytest.mark.kernel
add = jax.jit(added)


def chunk(seed):
    random, failed = np.random.default_rng(seed), np.arange(300) % 7 == 3
    wide = np.where(failed[:, None, None], np.nan, random.standard_cauchy((300, 3, 347)))
    values = {"wide": wide, "event": wide > 1, "one": wide[:, 0, 0], "none": wide[:, 0, :0]}
    return Outcome(values, failed, np.where(failed, np.nan, random.normal(size=300)))


def two_chunks():
    totals, frames = no_totals(chunk(0), ["wide", "none"], 3), frames_of(chunk(0))
    for seed in 1, 2:
        index = np.arange(300) + 301 * seed
        totals = add(totals, chunk(seed), frames, index, index < 850)
    return totals


def test_the_kernel_equals_jax(instruction_set):
    with pf.portable():
        expected = two_chunks()
    for found, known in zip(*map(jax.tree.leaves, (two_chunks(), expected)), strict=True):
        np.testing.assert_allclose(found, known, rtol=1e-9)
    assert expected["wide"]["bins"][2, 5].sum() == pytest.approx(expected[""]["weight"].sum())


def test_the_kernel_checks_what_it_is_given(instruction_set):
    @jax.jit
    def tally(replicate, seen):
        return native.update("tally_events", (1,), np.ones(2), np.zeros((1, 4)), replicate, seen)

    for replicate, width, fault in ([0, 1], 4, "out of range"), ([0, 0], 3, "wrong size"):
        with pytest.raises(Exception, match=fault):
            jax.block_until_ready(tally(np.int32(replicate), np.ones((2, width), bool)))


def test_values_that_are_not_finite_stay_inside_the_bins(instruction_set):
    batch = Outcome({"x": np.array([np.nan, np.inf, -np.inf, 1e308])}, np.zeros(4, bool))
    frames = frames_of(Outcome({"x": np.arange(4.0)}, batch.failed))
    totals = add(no_totals(batch, ["x"], 1), batch, frames, np.arange(4), np.ones(4, bool))
    assert totals["x"]["bins"].sum() == 4
