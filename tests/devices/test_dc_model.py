"""Devices in the DC model, against closed forms on a triangle of equal lines."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pfjax as pf
from pfjax import devices as dv
from pfjax.security import dc_outage, ptdf
from pfjax.stochastic.reliability import Enumeration, Outages, least_shedding

# Bus 0 feeds 1 pu at bus 2, by the direct branch 0 and by the branches 1 and 2 through bus 1.
TRIANGLE = pf.Grid(
    pf.Buses(id=[1, 2, 3], kind=[3, 1, 2]),
    pf.Branches(from_bus=[0, 0, 1], to_bus=[2, 1, 2], x=0.1, rating=[0.5, 1, 1]),
    pf.Generators(bus=[0, 2], p=[1.0, 0], p_min=0, p_max=[2, 0.8]),
    pf.Loads(bus=[2], p=1.0),
    costs=pf.Costs(coefficients=[[0, 10], [0, 30]]),
)
LINK = TRIANGLE.add_devices(
    dv.ScheduledLink(
        from_bus=1,
        to_bus=2,
        p_set=0.3,
        loss_linear=0.1,
        from_control="reactive",
        to_control="reactive",
    )
)
HELD = TRIANGLE.add_devices(dv.TCPST(branch=1, p_set=0.2))
LINE = dv.DCLines(from_dc_bus=1, to_dc_bus=2, r=0.1)


def flows(grid):
    return pf.power_flow(grid, solver=pf.DC()).p_from


def direct(at_1=0.0, at_2=0.0, x=0.1, angle=0.0):
    """The flow of branch 0, with more drawn at buses 1 and 2, or a device in that branch."""
    return (0.2 * (1 + at_2) + 0.1 * at_1 + angle) / (0.2 + x)


def lcc(control, **orders):
    ends = {"bus": [1, 2], "dc_bus": [1, 2], "inverter": [False, True]}
    return dv.LCC(**ends, control=[control, "voltage"], xc=0.1, vd_set=0.9, **orders)


@pytest.mark.parametrize(
    ("devices", "expected"),
    [
        ([LINK.devices["scheduled_link"], dv.SVC(bus=1, b_min=-1, b_max=1)], direct(0.3, -0.27)),
        ([lcc("power", p_set=0.3), LINE], direct(0.3, -0.3)),
        # p = 0.5 Vd, and Vd = 0.9 + 0.1 p
        ([lcc("current", id_set=0.5), LINE], direct(0.45 / 0.95, -0.45 / 0.95)),
        (
            [
                dv.VSC(
                    bus=[1, 0, 2],
                    dc_bus=1,
                    control=["power", "voltage", "voltage"],
                    p_set=[0.4, 0, 0],
                    droop=[0, 0.03, 0.01],
                )
            ],
            direct(0.4, -0.3),
        ),
        ([dv.TCSC(branch=0, control="reactance", x_set=-0.04)], direct(x=0.06)),
        ([dv.TCPST(branch=0, control="angle", angle_set=0.05)], direct(angle=0.05)),
        ([dv.SSSC(branch=0, control="voltage", v_set=0.05)], direct(angle=0.05)),
        (
            [dv.SeriesSource(branch=0, control="voltage", v_set=0.1, angle_set=np.pi / 6)],
            direct(angle=0.05),
        ),
        ([dv.UPFC(branch=2, p_set=0.25)], 0.75),
    ],
)
def test_the_dc_flow_takes_set_points(devices, expected):
    grid = TRIANGLE.add_devices(*devices)
    assert_allclose(flows(grid)[0], expected, atol=1e-8)
    for kind in grid.devices:
        grid = grid.with_devices(kind, in_service=False)
    assert_allclose(flows(grid)[0], direct(), atol=1e-8)


@pytest.mark.slow
def test_a_held_flow_takes_no_share_until_it_is_the_only_path():
    assert_allclose(ptdf(HELD)[:, 2], [-1, 0, 0], atol=1e-8)
    assert_allclose(dc_outage(HELD, 0).flow, [0, 1, 1], atol=1e-6)
    radial = pf.power_flow(HELD.with_branches(closed=[False, True, True]), solver=pf.DC())
    assert_allclose(radial.va, [0, -0.1, -0.2], atol=1e-12)
    slope = jax.grad(lambda p: flows(HELD.with_devices("tcpst", p_set=p))[0])(0.2)
    assert_allclose(slope, -1, atol=1e-7)


# The most that the cheap unit can deliver to the load, and its slope by the set point.
DELIVERED = [(LINK, "scheduled_link", 0.75 + 0.4 * 0.3, 0.4), (HELD, "tcpst", 0.7, 1.0)]


@pytest.mark.slow
@pytest.mark.parametrize(("grid", "kind", "most", "slope"), DELIVERED)
def test_the_dc_opf_and_its_gradient(grid, kind, most, slope):
    def cost(p):
        return pf.optimal_power_flow(grid.with_devices(kind, p_set=p), dc=True).objective

    p, loss = grid.devices[kind].p_set, 0.1 * (grid is LINK)
    value, gradient = pf.jit(jax.value_and_grad(cost))(p)
    assert_allclose(value, 10 * (most + loss * p[0]) + 30 * (1 - most), rtol=1e-7)
    assert_allclose(gradient, 10 * loss - 20 * slope, rtol=1e-6)


@pytest.mark.slow
def test_adequacy_with_a_link_and_a_held_flow():
    link = LINK.with_generators(p_max=[2, 0]).with_devices("scheduled_link", p_set=0.1)
    total, slope = pf.jit(
        jax.value_and_grad(
            lambda p: least_shedding(link.with_devices("scheduled_link", p_set=p)).total
        )
    )(0.1)
    assert_allclose(total, 0.25 - 0.4 * 0.1, atol=1e-7)
    assert_allclose(slope, -0.4, atol=1e-5)  # smaller prices only share the dispatch out
    # The profile halves the load and leaves the link alone.
    outages = Outages([0, 0.1])
    found = pf.adequacy(LINK, outages, load_profile=[0.9, 0.45], sampler=Enumeration())
    assert_allclose(found.eens_mwh.value, 0.1 * (0.9 - 0.87) * 100, rtol=1e-6)
    # Without the direct branch the device holds nothing, and the other path carries the load.
    outages = Outages([0, 0.1], [0.2, 0, 0])
    found = pf.adequacy(HELD, outages, load_profile=[1.0], sampler=Enumeration())
    assert found.failed == 0
    assert_allclose(found.eens_mwh.value, 0.1 * 0.8 * 0.3 * 100, rtol=1e-6)


def test_a_device_with_no_dc_model_is_refused_by_name():
    @dv.table
    class Heater(dv.AbstractDevice):
        bus: np.ndarray = dv.label(int, refers_to="buses")

        def equations(self, x, v):
            return [0.1], []

    with pytest.raises(pf.CaseError, match="Give Heater a dc_model"):
        ptdf(TRIANGLE.add_devices(Heater(bus=1)))
