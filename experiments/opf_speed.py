"""Times the AC optimal power flow beside Ipopt with MUMPS, on one core.

python -m experiments.opf_speed [--batch 256] [--repeats 3] [--no-gradient] [CASE ...]
"""

import argparse
import functools
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import pfjax as pf
from experiments import harness
from experiments.ipopt_peer import Ipopt

CASES = "case118_ieee", "case1354_pegase", "case2869_pegase"
DEVIATION = 0.02
PEER_SCENARIOS = 3  # Ipopt solves them one by one, so a few give its rate


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[[], Any], float]:
    """A job, and the CPU seconds that tracing and compiling it took."""
    began = time.process_time()
    return harness.compiled(function, *arguments)[0], time.process_time() - began


def measure(name: str, batch: int, repeats: int, with_gradient: bool) -> None:
    """Print a row for one solve, for its gradient and for a batch."""
    grid = pf.load(f"pglib_opf_{name}")
    loads = np.asarray(grid.loads.p), np.asarray(grid.loads.q)
    scenarios = harness.load_scenarios(grid, batch, DEVIATION)
    few = list(zip(*(each[:PEER_SCENARIOS] for each in scenarios), strict=True))
    peer = Ipopt(grid, harness.TOLERANCE)

    def solve(p: jax.Array, q: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = pf.optimal_power_flow(grid.with_loads(p=p, q=q))
        return solution.objective, solution.price

    def payments(p: jax.Array, q: jax.Array) -> jax.Array:
        # Unlike the objective's gradient, this one needs a solve with the KKT matrix.
        return solve(p, q)[1][grid.loads.bus] @ p

    one, one_compile = compiled(solve, *loads)
    jobs = {way: functools.partial(peer.solve, way, *loads) for way in peer.solvers}
    seconds = harness.race({"ours": one} | jobs, repeats)
    best = min(peer.solvers, key=seconds.__getitem__)
    np.testing.assert_allclose(one()[0], peer.solve(best, *loads), rtol=1e-6)

    def row(task: str, ours: float, theirs: float, compiling: float) -> None:
        harness.print_row(name, task, 1e3 * ours, 1e3 * theirs, theirs / ours, compiling)

    row("one solve", seconds["ours"], seconds[best], one_compile)
    if with_gradient:
        both, both_compile = compiled(jax.value_and_grad(payments), *loads)
        pair = harness.race({"one": one, "both": both}, 3 * repeats)
        task = f"with a gradient, {pair['both'] / pair['one']:.2f} solves"
        harness.print_row(name, task, 1e3 * pair["both"], "", "", both_compile)

    many, many_compile = compiled(jax.vmap(solve), *scenarios)
    began = time.process_time()
    costs = np.asarray(many()[0])
    between = time.process_time()
    theirs = [peer.solve(best, *each) for each in few]
    ours, peers = (between - began) / batch, (time.process_time() - between) / len(few)
    np.testing.assert_allclose(costs[: len(few)], theirs, rtol=1e-6)

    row(f"batch of {batch}, {np.isnan(costs).sum()} unsolved", ours, peers, many_compile)


def main() -> None:
    """Measure each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-gradient", action="store_true")
    arguments = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    harness.print_header("Case", "Task", "pfjax, ms", "Ipopt, ms", "Ratio", "Compile, s")
    for name in arguments.cases:
        measure(name, arguments.batch, arguments.repeats, not arguments.no_gradient)
    print(f"\nPeak memory {harness.peak_gib():.1f} GiB")


if __name__ == "__main__":
    main()
