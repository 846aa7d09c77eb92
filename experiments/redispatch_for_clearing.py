"""Redispatch for a longer critical clearing time, by the gradient of the direct estimate.

python experiments/redispatch_for_clearing.py
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import pfjax as pf

TARGET_S = 0.22


def redispatch(time_and_slope: Callable[[Any], Any], p: np.ndarray, target: float) -> np.ndarray:
    """The dispatch nearest to `p` whose clearing time is `target`.

    Each round takes the least change from `p` that meets the target to first order.
    """
    change = np.zeros_like(p)
    for _ in range(10):
        time, slope = map(np.asarray, time_and_slope(p + change))
        if abs(time - target) < 1e-5:
            return p + change
        change = slope * (target - time + slope @ change) / (slope @ slope)
    raise ValueError(f"No dispatch was found with a clearing time of {target} s.")


def main() -> None:
    grid = pf.load("case9")
    models = pf.dynamics.GENCLS(
        generator=[0, 1, 2], h=[23.64, 6.4, 3.01], xd1=[0.0608, 0.1198, 0.1813]
    )
    bus, line = grid.bus_index(8), [7]  # a fault at bus 8, cleared by opening 8-9

    def direct(p: Any) -> jax.Array:
        study = grid.with_generators(p=p), models, bus
        return pf.stability.energy_margin(*study, open_branches=line).cct_s

    time_and_slope, before = jax.jit(jax.value_and_grad(direct)), np.asarray(grid.generators.p)
    print("| Dispatch | Outputs, MW | Direct, s | Simulated, s |\n|---|---|---|---|")
    for name, p in ("Before", before), ("After", redispatch(time_and_slope, before, TARGET_S)):
        moved = grid.with_generators(p=p)
        outputs = ", ".join(f"{x:.1f}" for x in pf.power_flow(moved).generator_p * grid.base_mva)
        simulated = pf.critical_clearing_time(moved, models, bus, open_branches=line).cct_s
        print(f"| {name} | {outputs} | {time_and_slope(p)[0]:.4f} | {simulated:.4f} |")


if __name__ == "__main__":
    main()
