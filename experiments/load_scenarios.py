"""Batched load scenarios through plain jit and vmap, beside lightsim2grid.

Usage: python experiments/load_scenarios.py [CASE...]
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import harness
import jax
import lightsim
import numpy as np

import pfjax as pf

BATCHES = {"case118": 8192, "case1354pegase": 1024, "case9241pegase": 256}


def peer_jobs(case: str, grid: pf.Grid, base: Any, p: Any, q: Any, ours: Any) -> dict[str, Any]:
    """The peer's settings that solve as many scenarios as its Newton does, checked against ours."""
    jobs, most = {}, 0
    for name, sweep in lightsim.batches(
        lightsim.cpp.InjectionSweepCPP, lightsim.model_of(case)
    ).items():
        sweep.modify_load_p(p * grid.base_mva)
        sweep.modify_load_q(q * grid.base_mva)
        job = functools.partial(
            sweep.compute, np.array(base.v), harness.PEER_STEPS, harness.TOLERANCE * grid.base_mva
        )
        job()
        solved = lightsim.solved(sweep)
        most = max(most, solved.sum())
        if solved.sum() == most:
            assert ours.converged[solved].all(), "the peer solves a scenario that we do not"
            error = np.abs(sweep.get_voltages()[:, : len(grid.buses)] - ours.v)[solved].max()
            assert error < 1e-6, f"the answers differ by {error}"
            jobs[f"peer {name}"] = job
    return jobs


def measure(case: str, deviation: float) -> None:
    """Print one row."""
    grid, count = pf.load(case), BATCHES.get(case, 256)
    base = pf.power_flow(grid)
    p, q = harness.load_scenarios(grid, count, deviation)

    def solve(p: Any, q: Any) -> pf.PowerFlowSolution:
        return pf.power_flow(grid.with_loads(p=p, q=q), start=base)

    def voltages(p: Any, q: Any) -> Any:
        solution = solve(p, q)
        return solution.vm, solution.va, solution.converged

    gradient = jax.value_and_grad(lambda p, q: solve(p, q).losses, argnums=(0, 1))
    jobs: dict[str, Callable[[], Any]] = {}
    jobs["voltages"], compile_time = harness.compiled(jax.vmap(voltages), p, q)
    jobs["everything"], _ = harness.compiled(jax.vmap(solve), p, q)
    jobs["gradient"], _ = harness.compiled(jax.vmap(gradient), p, q)
    jobs |= peer_jobs(case, grid, base, p, q, jobs["everything"]())
    micros = {name: 1e6 * seconds / count for name, seconds in harness.race(jobs).items()}
    peer = min((name for name in micros if name.startswith("peer")), key=micros.__getitem__)
    ours = micros["voltages"]
    harness.print_row(
        case,
        f"{deviation:.0%}",
        ours,
        f"{micros[peer]:,.0f} ({peer[5:]})",
        micros[peer] / ours,
        micros[peer] / micros["everything"],
        micros["gradient"] / ours,
        compile_time,
        harness.peak_gib(),
    )


if __name__ == "__main__":
    if sys.argv[1:2] != ["--here"]:
        for cores in sorted({1, harness.threads()}):
            harness.rerun_on(cores, "--here", *sys.argv[1:])
        sys.exit()
    harness.print_header(
        *("Case", "σ", "pfjax, µs", "lightsim2grid, µs", "Ratio", "Ratio, every field"),
        *("Gradient / forward", "Compile, s", "Peak GiB, both"),
    )
    for case in sys.argv[2:] or BATCHES:
        for deviation in (0.05, 0.2):
            measure(case, deviation)
