"""Power flows of what pfjax reads, against those of independent programs with their own readers.

python -m experiments.readers_compared pandapower [NAME ...]   # the networks that it ships
python -m experiments.readers_compared powsybl FILE ...        # RAW or CDF; needs pypowsybl
python -m experiments.readers_compared powerio FILE ...        # RAW; needs powerio
"""

import inspect
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import pfjax as pf
from experiments.harness import print_row


def difference(grid: pf.Grid, expected: np.ndarray) -> str:
    """The largest difference of complex voltage in pu, over the buses that `expected` has."""
    solution = pf.power_flow(grid)
    v, live = np.asarray(solution.v)[: len(expected)], np.isfinite(expected)
    if not live.any():
        return "the other program's grid has no solution"
    differing = (np.asarray(solution.energised)[: len(expected)] != live).sum()
    remark = f"; {differing} buses are dead in only one" if differing else ""
    return f"{np.abs(v - expected)[live].max():.1e}{remark}"


def against_pandapower(names: list[str]) -> None:
    import pandapower
    from pandapower import networks

    def is_network(name: str, function: object) -> bool:
        if not inspect.isfunction(function) or ".networks." not in function.__module__:
            return False
        return not name.startswith(("_", "sorted_")) and not name.endswith("_feeders")

    for name in names or [n for n, function in vars(networks).items() if is_network(n, function)]:
        net = getattr(networks, name)()
        grid = pf.load(net)
        try:
            pandapower.runpp(net, numba=False, tolerance_mva=1e-9 * net.sn_mva, max_iteration=30)
        except pandapower.LoadflowNotConverged:
            print_row(name, len(grid.buses), "runpp does not converge")
            continue
        buses = net.res_bus.loc[net.bus.index]
        v = (buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))).to_numpy()
        print_row(name, len(grid.buses), difference(grid, v))


def against_powsybl(paths: list[str]) -> None:
    import pypowsybl as powsybl

    for path in map(Path, paths):
        grid = pf.load(path)
        slack = int(np.argmax(grid.buses.kind == pf.BusKind.SLACK))
        try:
            network = powsybl.network.load(path)
        except powsybl.PyPowsyblError as error:
            print_row(path.name, len(grid.buses), f"PowSyBl cannot read it: {error!s:.60}")
            continue
        units = network.get_generators()  # its reader frees the voltage of one without a range
        freed = units.index[(units.min_q == units.max_q) & (units.target_v > 0)]
        network.update_generators(id=freed, voltage_regulator_on=[True] * len(freed))
        options = powsybl.loadflow.Parameters(
            distributed_slack=False,
            use_reactive_limits=False,
            voltage_init_mode=powsybl.loadflow.VoltageInitMode.DC_VALUES,
            provider_parameters={
                "newtonRaphsonConvEpsPerEq": "1e-9",
                "generatorsWithZeroMwTargetAreNotStarted": "false",
            },
        )
        if (status := powsybl.loadflow.run_ac(network, options)[0].status.name) != "CONVERGED":
            print_row(path.name, len(grid.buses), f"PowSyBl: {status}")
            continue
        buses = network.get_bus_breaker_view_buses()
        kv = network.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
        found = buses.v_mag / kv * np.exp(1j * np.radians(buses.v_angle))
        known = {name: v for name, v in found.items() if name[0] == "B"}
        if len(known) < len(found):
            print_row(path.name, len(grid.buses), "PowSyBl keeps its nodes, under other names")
            continue
        v = np.array([known[f"B{bus}"] for bus in grid.buses.id if f"B{bus}" in known])
        v[np.asarray(grid.buses.kind)[: len(v)] == pf.BusKind.ISOLATED] = np.nan  # left as stored
        v *= np.exp(1j * (float(grid.buses.va[slack]) - np.angle(v[slack])))
        print_row(path.name, len(grid.buses), difference(grid, v))


def against_powerio(paths: list[str]) -> None:
    """powerio only reads, so pfjax solves the MATPOWER file that it makes."""
    import powerio

    for path in map(Path, paths):
        grid = pf.load(path)
        with tempfile.TemporaryDirectory() as folder:
            try:
                powerio.emit(powerio.parse(path), "matpower", Path(folder) / "other.m")
                other = pf.load(Path(folder) / "other.m")
            except (ValueError, OSError) as error:
                print_row(path.name, len(grid.buses), f"powerio fails: {error!s:.90}")
                continue
        solution = pf.power_flow(other)
        v = np.where(solution.energised, solution.v, np.nan)
        shared = np.isin(other.buses.id, grid.buses.id)
        print_row(path.name, len(grid.buses), difference(grid, v[shared]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    print_row("Case", "Buses", "Largest difference of voltage, pu")
    print("|---|---|---|")
    peers = {"pandapower": against_pandapower, "powsybl": against_powsybl}
    (peers | {"powerio": against_powerio})[sys.argv[1]](sys.argv[2:])
