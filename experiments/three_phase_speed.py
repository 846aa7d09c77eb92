"""Batches of load scenarios on feeders against OpenDSS and power-grid-model, and the two forms
of Newton's method at the thesis's sizes.

    python -m experiments.three_phase_speed path/to/ieee34Mod1.dss
    python -m experiments.three_phase_speed forms [CASE ...]
    python -m experiments.three_phase_speed reading
"""

import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pfjax as pf
from experiments import feeder_scripts
from experiments.harness import (
    TOLERANCE,
    compiled,
    on_one_core_and_all,
    peak_gib,
    print_header,
    print_row,
    race,
    threads,
)
from pfjax import threephase as tp
from pfjax.io.threephase import load_three_phase
from tests.threephase import generated_feeders, opendss_peer

DEVIATIONS = 0.05, 0.2
COLUMNS = "feeder", "nodes", "σ", "pfjax, µs", "peer", "peer, µs", "ratio", "error, pu"
COLUMNS += ("compile, CPU s",)


def batch_solver(grid: tp.ThreePhaseGrid, count: int) -> tuple[Any, float]:
    """A compiled function from factors on each load's rows to voltages, and its compile time."""
    base = tp.three_phase_power_flow(grid)
    grid = grid.with_positions(base)

    def solve(factor: jax.Array) -> jax.Array:
        scenario = grid.with_loads(p=grid.loads.p * factor, q=grid.loads.q * factor)
        return tp.three_phase_power_flow(scenario, start=base, tol=TOLERANCE, regulators=False).vm

    began = time.process_time()
    batch = pf.jit(jax.vmap(solve)).lower(np.ones((count, len(grid.loads)))).compile()
    return batch, time.process_time() - began


def report(grid: tp.ThreePhaseGrid, count: int, *cells: Any, jobs: dict[str, Any]) -> None:
    """Time the jobs, and print pfjax's against the fastest of the others."""
    times = {name: seconds / count * 1e6 for name, seconds in race(jobs).items()}
    ours, peer = times.pop("pfjax"), min(times, key=times.get)
    name, deviation, error, compiling = cells
    assert error < 1e-6, f"the answers differ by {error}"
    row = name, len(grid.nodes), deviation, ours, peer, times[peer], times[peer] / ours
    print_row(*row, f"{error:.0e}", compiling)


def against_opendss(path: Path, count: int) -> None:
    """OpenDSS steps through load shapes in its own loop, and is not asked for any result."""
    grid = load_three_phase(path)
    names, load = np.unique(grid.loads.name, return_inverse=True)
    batch, compiling = batch_solver(grid, count)
    for deviation in DEVIATIONS:
        factors = np.random.default_rng(0).normal(1, deviation, (count, len(names)))
        dss = opendss_peer.engine(path, TOLERANCE)
        for name, column in zip(names, factors.T, strict=True):
            dss.Text.Command(f"new loadshape.{name} npts={count} interval=1")
            dss.LoadShape.PMult(np.ascontiguousarray(column))
            dss.Text.Command(f"load.{name}.yearly={name}")
        dss.Text.Command(f"set mode=yearly number={count} controlmode=off")
        rows = jax.device_put(factors[:, load])
        jobs = {"pfjax": lambda rows=rows: batch(rows), "OpenDSS": dss.Solution.Solve}
        dss.Solution.Solve()
        expected = opendss_peer.answer(dss)
        sizes = expected._replace(volts={node: abs(v) for node, v in expected.volts.items()})
        error = max(opendss_peer.errors(grid, np.asarray(batch(rows))[-1], sizes).values())
        report(grid, count, grid.origin.name, deviation, error, compiling, jobs=jobs)


def power_grid_model_of(net: Any) -> dict[str, np.ndarray]:
    """pandapower's European feeder as power-grid-model's input."""
    import power_grid_model as pgm

    tables, first = {}, 0

    def add(component: str, count: int, **columns: Any) -> None:
        nonlocal first
        tables[component] = rows = pgm.initialize_array("input", component, count)
        rows["id"], first = first + np.arange(count), first + count
        for name, values in columns.items():
            rows[name] = values

    line, trafo, load = net.line, net.trafo.iloc[0], net.asymmetric_load
    closed = {"from_status": 1, "to_status": 1}
    add("node", len(net.bus), u_rated=net.bus.vn_kv * 1e3)
    constants = {
        f"{part}{ours}": line[f"{part}{theirs}_{unit}_per_km"] * line.length_km * scale
        for part, unit, scale in (("r", "ohm", 1), ("x", "ohm", 1), ("c", "nf", 1e-9))
        for ours, theirs in (("1", ""), ("0", "0"))
    }
    ends = {"from_node": line.from_bus, "to_node": line.to_bus}
    add("line", len(line), **ends, **closed, **constants, tan1=0, tan0=0)
    rating = {"u1": trafo.vn_hv_kv * 1e3, "u2": trafo.vn_lv_kv * 1e3, "sn": trafo.sn_mva * 1e6}
    rating |= {"uk": trafo.vk_percent / 100, "pk": trafo.vkr_percent * trafo.sn_mva * 1e4}
    rating |= dict.fromkeys(
        ("i0", "p0", "tap_side", "tap_pos", "tap_min", "tap_max", "tap_size"), 0
    )
    group = {"winding_from": pgm.WindingType.delta, "winding_to": pgm.WindingType.wye_n, "clock": 1}
    add("transformer", 1, from_node=trafo.hv_bus, to_node=trafo.lv_bus, **closed, **rating, **group)
    feed = net.ext_grid.iloc[0]
    add("source", 1, node=feed.bus, status=1, u_ref=feed.vm_pu, sk=feed.s_sc_max_mva * 1e6)
    powers = {
        f"{power}_specified": load[[f"{power}_{phase}_{unit}" for phase in "abc"]] * 1e6
        for power, unit in (("p", "mw"), ("q", "mvar"))
    }
    add("asym_load", len(load), node=load.bus, status=1, type=0, **powers)
    return tables


def against_power_grid_model(count: int) -> None:
    """Both read the same arrays, and return the magnitude of every voltage."""
    import pandapower.networks
    from power_grid_model import PowerGridModel

    tables = power_grid_model_of(pandapower.networks.ieee_european_lv_asymmetric("on_peak_566"))
    grid, model, loads = load_three_phase(tables), PowerGridModel(tables), tables["asym_load"]
    batch, compiling = batch_solver(grid, count)
    for deviation in DEVIATIONS:
        factors = np.random.default_rng(0).normal(1, deviation, (count, len(loads)))
        update = {
            name: loads[name] * factors[:, :, None] for name in ("p_specified", "q_specified")
        }

        def peer(method: str, update: Any = update) -> np.ndarray:
            return model.calculate_power_flow(
                symmetric=False,
                error_tolerance=TOLERANCE,
                calculation_method=method,
                threading=threads() if threads() > 1 else -1,
                update_data={"asym_load": update},
                output_component_types={"node": ["u_pu"]},
            )["node"]["u_pu"]

        rows = jax.device_put(np.repeat(factors, 3, axis=1))
        jobs = {
            f"power-grid-model, {method}": lambda method=method: peer(method)
            for method in ("iterative_current", "newton_raphson")
        }
        error = np.abs(peer("iterative_current").reshape(count, -1) - batch(rows)).max()
        jobs["pfjax"] = lambda rows=rows: batch(rows)
        report(grid, count, "European LV", deviation, error, compiling, jobs=jobs)


def forms(names: list[str]) -> None:
    """One solve from the stored voltages, with each phase's load up to 10 % off its share."""
    print_header("case", "buses", "form", "iterations", "ms", "compile, CPU s")
    for name in names or ("case118", "case1354pegase", "case2869pegase"):
        grid = tp.to_three_phase(pf.load(name))
        p = grid.loads.p * np.random.default_rng(0).uniform(0.9, 1.1, len(grid.loads))
        jobs, compiling = {}, {}
        for form in ("polar", "rectangular"):

            def solve(grid: tp.ThreePhaseGrid, form: str = form) -> Any:
                found = tp.three_phase_power_flow(grid, solver=tp.PowerNewton(form == "polar"))
                return found.iterations, found.v

            began = time.process_time()
            jobs[form] = compiled(solve, grid.with_loads(p=p))[0]
            compiling[form] = time.process_time() - began
        assert np.abs(jobs["polar"]()[1] - jobs["rectangular"]()[1]).max() < 1e-6
        for form, seconds in race(jobs).items():
            steps = int(jobs[form]()[0])
            print_row(name, len(grid.nodes) // 3, form, steps, 1e3 * seconds, compiling[form])


def feeders(scripts: list[str]) -> None:
    """The scripts given, a generated feeder and the European one."""
    print_header(*COLUMNS)
    for script in scripts:
        against_opendss(Path(script).resolve(), 1024)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "generated.dss"
        path.write_text(generated_feeders.script(2000, 0, varied=False))
        against_opendss(path, 128)
    against_power_grid_model(128)


def reading() -> None:
    """Reading feeders like the IEEE 123-node and 8500-node ones, beside OpenDSS's whole run."""
    print_header("nodes", "pfjax reads, s", "OpenDSS reads and solves, s")
    for sections, secondaries in ((125, False), (2520, True)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "generated.dss"
            path.write_text(feeder_scripts.script(sections, secondaries=secondaries))
            jobs = {"pfjax": partial(pf.load, path), "peer": partial(opendss_peer.engine, path)}
            print_row(len(load_three_phase(path).nodes), *race(jobs).values())


def measure(arguments: list[str]) -> None:
    """Run one part."""
    if arguments == ["reading"]:
        return reading()
    forms(arguments[1:]) if arguments[:1] == ["forms"] else feeders(arguments)
    print(f"\nPeak memory: {peak_gib():.1f} GiB")


if __name__ == "__main__":
    on_one_core_and_all(measure)
