"""The worked examples, as grids."""

import json
from pathlib import Path

import numpy as np

import pfjax as pf
from pfjax import threephase as tp
from tests.threephase.opendss_peer import Answer

DATA = Path(__file__).parents[1] / "data/threephase"
KINDS = {"pq": pf.BusKind.PQ, "pv": pf.BusKind.PV, "slack": pf.BusKind.SLACK}


def example(name):
    return json.loads((DATA / f"{name}.json").read_text())


def recorded(name, key="recomputed"):
    """OpenDSS's solution of one of the scripts."""
    record = example(name)[key]
    volts = {node: complex(*parts) for node, parts in record["volts_re_im"].items()}
    return Answer(volts, record["base_volts"], record["loss_kw"])


def islands(networks, **options):
    """One grid with each of the thesis's networks as an island, and each one's bus ids by name."""
    ids = [
        {bus["name"]: 10 * island + row + 1 for row, bus in enumerate(network["buses"])}
        for island, network in enumerate(networks)
    ]
    buses = [bus for network in networks for bus in network["buses"]]
    every_id = [bus_id for each in ids for bus_id in each.values()]
    lines = [
        line | {end: every_id.index(names[line[end]]) for end in ("from", "to")}
        for network, names in zip(networks, ids, strict=True)
        for line in network["branches"]
    ]
    units = [bus | {"at": row} for row, bus in enumerate(buses) if bus["type"] != "pq"]

    def column(rows, key):
        return np.array([row.get(key, 0) for row in rows])

    grid = pf.Grid(
        pf.Buses(id=every_id, kind=[KINDS[bus["type"]] for bus in buses]),
        pf.Branches(
            from_bus=column(lines, "from"),
            to_bus=column(lines, "to"),
            **{name: column(lines, f"{name}1") for name in "rxb"},
        ),
        pf.Generators(
            bus=column(units, "at"), p=column(units, "pg") / 100, vm_set=column(units, "v")
        ),
        pf.Loads(bus=np.arange(len(buses))),
        frequency_hz=50,
    )
    z0 = column(lines, "r0") + 1j * column(lines, "x0")
    grid = tp.to_three_phase(grid, z0=z0, b0=column(lines, "b0"), **options)
    p, q = (np.ravel([np.ones(3) * bus.get(key, 0) for bus in buses]) / 100 for key in ("pd", "qd"))
    grid = grid.with_loads(p=p, q=q)
    for network, names in zip(networks, ids, strict=True):
        for device in network["devices"]:
            grid = with_device(grid, device, names.get)
    return grid, ids


def with_device(grid, device, bus_id=str):
    names = {"v": "vm", "v_to": "vm_to", "rdc": "r_dc", "vdc": "v_dc"}
    options = {
        names.get(key, key): np.divide(given, 100 if key in ("p", "q", "q_to") else 1)
        for key, given in device.items()
        if key not in ("kind", "bus", "to", "measured_at", "t")
    }
    if "measured_at" in device:
        options["measured_at_from"] = True
    buses = [bus_id(device[end]) for end in ("bus", "to") if end in device]
    return getattr(tp, f"add_{device['kind']}")(grid, *buses, **options)


def phasor(vm, va_deg):
    return np.array(vm) * np.exp(1j * np.radians(va_deg))
