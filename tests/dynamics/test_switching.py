"""Branches open at one end, and elements of several rows, as events switch them."""

import jax
import numpy as np
import pytest

import pfjax as pf
from pfjax import dynamics as dy
from pfjax.cli.dynamics_options import branch_between
from pfjax.dynamics.screening import fault_columns

# A line, a cable open at bus 2, a transformer with the star point 5, and a spare feeder.
GRID = pf.Grid(
    buses=pf.Buses(id=[1, 2, 3, 4, 5, 6], kind=[3, 1, 1, 1, 1, 1]),
    branches=pf.Branches(
        from_bus=[0, 0, 0, 2, 3, 0],
        to_bus=[1, 1, 4, 4, 4, 5],
        x=0.1,
        b=[0, 0.4, 0, 0, 0, 0],
        closed=[1, 0, 1, 1, 0, 0],
        open_end=["", "to", "", "", "", ""],
        element=[0, 0, 1, 1, 1, 0],
    ),
    generators=pf.Generators(bus=[0]),
    loads=pf.Loads(bus=[5], p=0.5),
)
SOURCE, CABLE, WINDING, FEEDER = 0.2, 1, 2, 5
HANGING = 0.2j + 1 / (0.1j + 1 / 0.2j)


@pytest.fixture(scope="module")
def system():
    return dy.initialise(GRID, dy.GENCLS(generator=[0], h=3.0, xd1=SOURCE))


def after(system, *events):
    condition = system.condition
    for event in events:
        condition = event.apply(condition, 1.0)
    return condition


@jax.jit
def solved(system, condition):
    """The network is linear, so one Newton step solves it."""

    def g(v):
        return system.g(system.x0, v.reshape(-1, 2), condition).ravel()

    v = system.v0.ravel()
    return (v - jax.numpy.linalg.solve(jax.jacfwd(g)(v), g(v))).reshape(-1, 2)


@pytest.mark.parametrize(
    ("event", "admittance"),
    [
        (dy.OpenBranch(-1, 0.0), HANGING),
        (dy.OpenBranch(CABLE, 0.0), 0),
        (dy.CloseBranch(CABLE, 0.0), 0.2j + 1 / (0.05j + 1 / 0.2j)),
        (dy.BranchFault(CABLE, 0.0), 0.2j + 1 / 0.05j),
        (dy.CloseBranch(FEEDER, 0.0), HANGING + 1 / (0.1j + 1 / 0.5)),
    ],
    ids=["untouched", "opened", "closed", "faulted", "dead load picked up"],
)
def test_the_source_feeds_what_is_connected(system, event, admittance):
    v = complex(*solved(system, after(system, event))[0])
    assert v == pytest.approx((1 + 1j * SOURCE * HANGING) / (1 + 1j * SOURCE * admittance), 1e-6)


def test_an_element_switches_as_one(system):
    def windings(*events):
        return after(system, *events).closed[2:5].tolist()

    assert after(system, dy.OpenBranch(WINDING, 0.0)).closed.tolist() == [1, 0, 0, 0, 0, 0]
    assert windings(dy.OpenBranch(WINDING, 0.0, 0.5)) == [1, 1, 0]
    assert windings(dy.CloseBranch(4, 0.0)) == [1, 1, 1]


def test_an_element_is_named_by_its_terminals_and_has_no_fault_inside():
    assert branch_between(GRID, 1, 3, None) == WINDING
    assert np.asarray(fault_columns(GRID, None, -1, 0.1, 0.0)[0]).tolist() == [0, 1, 2, 3, 5]
