"""The errors of the direct clearing times, on the 25 reference faults and on others.

python experiments/energy_accuracy.py
"""

import sys
from pathlib import Path

import numpy as np

import pfjax as pf

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.energy_examples import arguments, faults, system


def reference_faults() -> None:
    print("| System | Faults | Direct, % | Within 8 % | Exit point, % | The smaller, % |")
    print("|---" * 6 + "|")
    for name in ("wscc9", "ne39", "ieee50"):
        errors = []
        for fault in faults(name).values():
            given, options = arguments(name, fault)
            found = pf.stability.energy_margin(*given, **options)
            times = np.array(
                [found.cct_s, found.exit_cct_s, np.fmin(found.cct_s, found.exit_cct_s)]
            )
            errors.append(100 * (times / fault["cct_simulated_3s"] - 1))
        direct, *others = (
            f"{np.nanmin(e):+.0f} to {np.nanmax(e):+.0f}" for e in np.transpose(errors)
        )
        near = sum(abs(each[0]) <= 8 for each in errors)
        print("|", " | ".join(map(str, (name, len(errors), direct, near, *others))), "|")


def other_faults() -> None:
    """A fault at the start of a branch, simulated at both edges of the screen's band."""
    print(
        "\n| System | Faults | Statuses | Lost below the band | Kept above it |\n"
        + "|---" * 5
        + "|"
    )
    for name, rows in ("ne39", np.arange(46)), ("ieee50", 9 * np.arange(46)):
        grid, machines = system(name)
        given = grid, machines, grid.branches.from_bus[rows]
        options = {"open_branches": rows, "batch": 23, "max_spread": 2 * np.pi}
        table = pf.stability.screen_by_energy(*given, **options).tables()["faults"]
        found = ((table["energy_status"] == "found") & (table["estimate_s"] > 0)).to_numpy()
        edges = table["estimate_s"] / 1.4, 1.4 * table[["cct_s", "exit_cct_s"]].max(axis=1)
        below, above = (
            pf.dynamics.screen_faults(*given, clearing_s=np.where(found, t, 0.1), **options).stable
            for t in edges
        )
        counts = ", ".join(f"{n} {s}" for s, n in table["energy_status"].value_counts().items())
        wrong = (f"{each[found].sum()} of {found.sum()}" for each in (~below, above))
        print("|", " | ".join([name, str(len(rows)), counts, *wrong]), "|")


if __name__ == "__main__":
    reference_faults()
    other_faults()
