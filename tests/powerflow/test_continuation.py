"""Loadability against closed forms, and against plain power flows on both sides of it."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pfjax as pf
from pfjax.powerflow import LoadabilityStatus
from tests.powerflow.test_failures import two_buses
from tests.pypower_case import pypower_flow


def scaled(grid, factor):
    grid = grid.with_loads(p=factor * grid.loads.p, q=factor * grid.loads.q)
    return grid.with_generators(p=factor * grid.generators.p)


@settings(max_examples=15)
@given(p=st.floats(0.01, 0.4), angle=st.floats(-0.5, 0.7))
def test_the_pv_curve_of_one_line(p, angle):
    found = pf.loadability(two_buses(p, p * np.tan(angle)), lower_branch=True)
    assert found.status == LoadabilityStatus.NOSE and found.weakest_bus == 1
    nose = np.cos(angle) / (1 + np.sin(angle))
    assert p + float(found.load_margin) == pytest.approx(nose, abs=1e-7)
    used = np.isfinite(found.scale)
    power, v = p * (1 + np.asarray(found.scale)[used]), np.asarray(found.vm)[used, 1]
    np.testing.assert_allclose(
        (power / 2) ** 2 + (power * np.tan(angle) / 2 + v**2) ** 2, v**2, atol=1e-7
    )
    assert v[-1] < 0.3


def test_no_margin_is_a_status():
    grid = two_buses(0.5)
    assert pf.loadability(two_buses(2), lower_branch=True).status == LoadabilityStatus.NO_BASE
    assert pf.loadability(grid, grid, lower_branch=True).status == LoadabilityStatus.NOT_FOUND
    with pytest.raises(pf.CaseError, match="other p and q"):
        pf.loadability(grid, grid.with_branches(x=0.4))


@pytest.mark.slow
def test_a_voltage_limit_and_its_gradient_in_closed_form():
    grid = two_buses(0.1)

    def most_power(x, floor):
        found = pf.loadability(grid.with_branches(x=x), limit=lambda s: floor - s.vm)
        return 0.1 + found.load_margin, found.status

    solve = jax.jit(jax.vmap(jax.value_and_grad(most_power, (0, 1), has_aux=True), (None, 0)))
    (power, status), (by_x, by_floor) = solve(0.5, np.array([0.8, 0.5, 0.9999]))
    assert status.tolist() == [
        LoadabilityStatus.LIMIT,
        LoadabilityStatus.NOSE,
        LoadabilityStatus.LIMIT,
    ]
    np.testing.assert_allclose(power, [0.96, 1, 0.1], atol=1e-7)  # V sqrt(1 - V²) / x
    np.testing.assert_allclose(by_x, [-1.92, -2, 0], atol=1e-5)
    np.testing.assert_allclose(by_floor, [(1 - 2 * 0.64) / 0.6 / 0.5, 0, 0], atol=1e-5)


@pytest.mark.slow
def test_pypower_solves_up_to_the_nose_of_case118_and_no_further():
    grid = pf.load("case118")
    margin = float(pf.loadability(grid).margin)
    assert pypower_flow(scaled(grid, 1 + margin - 1e-5))[3]
    assert not pypower_flow(scaled(grid, 1 + margin + 1e-5))[3]


@pytest.mark.slow
def test_both_collapses_at_a_reactive_limit_in_closed_form():
    grid = two_buses(0.1).with_buses(kind=[3, 2]).replace(generators=pf.Generators(bus=[0, 1]))

    def most_power(q_max):
        found = pf.loadability(
            grid.with_generators(q_max=q_max), start=pf.Voltages(), q_limits=True
        )
        return 0.1 + found.load_margin, found.status

    solve = jax.jit(jax.value_and_grad(most_power, has_aux=True))
    # Pinned at Q the nose is at P² = 1 + 2Q. Holding 1 pu takes Q = 2 - sqrt(4 - P²).
    for q_max, power, slope, end in (
        (0.5, 2**0.5, 2**-0.5, LoadabilityStatus.NOSE),
        (1.2, 3.36**0.5, 0.8 / 3.36**0.5, LoadabilityStatus.REACTIVE_LIMIT),
    ):
        (found, status), gradient = solve(q_max)
        assert status == end and found == pytest.approx(power, abs=1e-7)
        assert gradient == pytest.approx(slope, abs=1e-5)
