"""The constructed reference cases as grids."""

import functools
import json
from pathlib import Path

import numpy as np

import pfjax as pf
from pfjax import devices as dv

DATA = Path(__file__).parents[1] / "data" / "devices"
LAWS, FACTS, HVDC = (
    json.loads((DATA / f"{name}.json").read_text())["cases"]
    for name in ("device_laws", "facts_power_flow", "hvdc_power_flow")
)
SERIES_BRANCH = 5


@functools.cache
def network(name):
    if name == "case4_two_islands.m":
        return pf.load(DATA / name)
    grid = pf.load(DATA.parent / "mpsa5.m")
    if name == "case5.m":
        return grid
    # Line 2-3 starts at a new bus 6, and the device's branch joins buses 2 and 6.
    lines = grid.branches
    moved = (lines.from_bus == 1) & (lines.to_bus == 2)
    lines = lines.replace(from_bus=np.where(moved, 5, lines.from_bus))
    return grid.replace(
        buses=grid.buses.extended(pf.Buses(id=[6])),
        branches=lines.extended(pf.Branches(from_bus=[1], to_bus=[5], x=0.05)),
    )


def facts_grid(name):
    inputs = FACTS[name]["inputs"]
    grid, (given,) = network(inputs["case"]), inputs["devices"]
    kind = given["type"]
    if kind in ("svc", "statcom"):
        common = {"bus": given["bus"] - 1, "vm_set": given["vref"], "slope": given["xe"]}
        if kind == "statcom":
            rest = {"r": given["r"], "x": given["x"], "i_max": given["imax"]}
            return grid.add_devices(dv.STATCOM(**common, **rest))
        b_max = 1 / given["xc"]
        return grid.add_devices(dv.SVC(**common, b_max=b_max, b_min=b_max - 1 / given["xl"]))
    common = {"branch": SERIES_BRANCH, "p_set": given["p_set"]}
    if kind == "tcsc":
        rest = {"xc": given["xc"], "tuning": given["lambda"], "inductive": "start" in given}
        return grid.add_devices(dv.TCSC(**common, **rest, x_included=0.05))
    lines = grid.branches
    grid = grid.with_branches(r=lines.r.at[-1].set(given["r"]), x=lines.x.at[-1].set(given["x"]))
    if kind == "upfc":
        rest = {name: given[name] for name in ("q_set", "r_shunt", "x_shunt")}
        return grid.add_devices(dv.UPFC(**common, **rest, vm_set=given["vref"]))
    return grid.add_devices({"sssc": dv.SSSC, "tcpst": dv.TCPST}[kind](**common))


def hvdc_grid(name):
    inputs = HVDC[name]["inputs"]
    grid, (given,) = network(inputs["case"]), inputs["devices"]
    if "x_of_branch_2" in inputs:
        grid = grid.with_branches(x=[0.1, inputs["x_of_branch_2"]])
    start, end, r = zip(*given["dc_lines"], strict=True)
    converters = [_converter(k + 1, **each) for k, each in enumerate(given["converters"])]
    return grid.add_devices(*converters, dv.DCLines(from_dc_bus=start, to_dc_bus=end, r=r))


def _converter(dc_bus, bus, kind, xc, control):
    orders = {"id": "current", "pd": "power", "vd": "voltage"}
    return dv.LCC(
        bus=bus - 1,
        dc_bus=dc_bus,
        inverter=kind == "inverter",
        xc=xc,
        control=next((orders[key] for key in control if key in orders), "angle"),
        tap_control="fixed" if "kt" in control else "angle",
        id_set=control.get("id", 0),
        p_set=control.get("pd", 0),
        vd_set=control.get("vd", 1),
        tap=control.get("kt", 1),
        angle_set=np.radians(control.get("angle_deg", 18)),
    )


def close(actual, expected, atol=1e-7):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def check_hvdc(solution, name):
    expected = HVDC[name]["recomputed"]
    state, (link,) = solution.devices["lcc"], expected["devices"]
    assert solution.converged
    close(solution.vm, expected["vm"])
    close(solution.va, expected["va"])
    close(state.p_drawn[:, 0], link["p_drawn"])
    close(state.q_drawn[:, 0], link["q_drawn"])
    for ours, theirs in (("vd", "vd"), ("id", "id"), ("tap", "kt")):
        close(state[ours], link[theirs])
    for angle in ("angle", "phi"):
        close(state[angle], np.radians(link[f"{angle}_deg"]))
