"""Solves the PGLib-OPF cases with default settings, and compares with the published objectives.

python -m experiments.pglib [--dc] [--buses LEAST MOST] [CASE ...]
"""

import argparse
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import pfjax as pf
from pfjax.backend import platform
from pfjax.market import OptimalFlowStatus
from tests.market.plain_model import largest_violation

BASELINE = Path(__file__).parents[1] / "tests/data/market/pglib_baseline.csv"
VARIANTS = {"typ": "", "api": "__api", "sad": "__sad"}
LARGER = {"pglib_opf_case9241_pegase": 6.2431e6}


def published(dc: bool) -> dict[str, float]:
    """Each case's objective, or NaN if it is infeasible."""
    table = pd.read_csv(BASELINE, comment="#", na_values="infeasible", index_col="case")
    return dict(table["dc_objective"]) if dc else dict(table["ac_objective"]) | LARGER


def with_a_load_at_every_bus(grid: pf.Grid) -> pf.Grid:
    """The same grid, in a form that lets a case's variants share one compiled program."""
    size, loads = len(grid.buses), grid.loads
    p, q = (np.bincount(loads.bus, power, size) for power in (loads.p, loads.q))
    return grid.replace(loads=pf.Loads(bus=np.arange(size), p=p, q=q), origin=type(grid.origin)())


def solve(name: str, expected: float, dc: bool) -> tuple[str, bool, float]:
    """A cell of the table, whether the case passed, and its largest violation."""
    grid = with_a_load_at_every_bus(pf.load(name))
    with platform.for_device():
        solution = pf.optimal_power_flow(grid, dc=dc and "pglib")
    status, steps = OptimalFlowStatus(int(solution.status)), int(solution.iterations)
    if not solution.converged:
        passed = np.isnan(expected) and status == OptimalFlowStatus.INFEASIBLE
        return f"{status.word} ({steps})", passed, 0.0
    objective = float(solution.objective)
    violation = 0.0 if dc else largest_violation(grid, solution)
    passed = abs(objective / expected - 1) < 1e-4 and violation < 1e-6
    return f"{objective:.4e} ({steps})", passed, violation


def main() -> None:
    """Print a row for each network, with its steps in brackets and its failures in bold."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="such as case118_ieee; by default all")
    parser.add_argument("--dc", action="store_true")
    parser.add_argument("--buses", nargs=2, type=int, default=(0, 10_000))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pf.CaseWarning)
    objectives, began = published(arguments.dc), time.process_time()
    passes: dict[str, list[bool]] = {variant: [] for variant in VARIANTS}
    print("| Case | Typical | api | sad | Largest violation, pu |\n" + "|---" * 5 + "|")
    for name in (name for name in objectives if "__" not in name):
        short = name.removeprefix("pglib_opf_")
        buses = int(short.removeprefix("case").split("_")[0].rstrip("opsw"))
        if short not in (arguments.cases or [short]) or buses not in range(*arguments.buses):
            continue
        cells, worst = [], 0.0
        for variant, suffix in VARIANTS.items():
            if (expected := objectives.get(name + suffix)) is None:
                cells.append("")
                continue
            cell, passed, violation = solve(name + suffix, expected, arguments.dc)
            cells.append(cell if passed else f"**{cell}, not {expected:.4e}**")
            passes[variant].append(passed)
            worst = max(worst, violation)
        print("|", " | ".join([short, *cells, f"{worst:.0e}" if worst else ""]), "|", flush=True)
        jax.clear_caches()
    counts = (f"{variant} {sum(each)} of {len(each)}" for variant, each in passes.items())
    print(f"\nPassed: {', '.join(counts)}. CPU time {time.process_time() - began:.0f} s.")


if __name__ == "__main__":
    main()
