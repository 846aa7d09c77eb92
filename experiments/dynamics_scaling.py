"""The time of a step against the size of the grid, with the same models on every generator.

python experiments/dynamics_scaling.py [CASE ...]
"""

import sys
import time

import jax
import numpy as np
from harness import print_header, print_row, race

import pfjax as pf
from pfjax import dynamics as dy

CASES = "case118", "case_ACTIVSg500", "case_ACTIVSg2000"


def measure(name: str) -> None:
    grid = pf.load(name)
    flow = pf.power_flow(grid, tol=1e-10)
    rating = 1.3 * np.hypot(flow.generator_p, flow.generator_q) * grid.base_mva + 20
    grid, units = grid.with_generators(base_mva=rating), np.arange(len(grid.generators))
    reactances = {"xd": 1.8, "xq": 1.7, "xd1": 0.3, "xq1": 0.55, "xd2": 0.25, "xl": 0.2}
    models = dy.Models(
        dy.GENROU(generator=units, h=5.0, td1=8.0, td2=0.03, tq1=0.4, tq2=0.05, **reactances),
        dy.SEXS(generator=units, ta_tb=0.1, tb=10.0, k=100.0, te=0.1, emin=-5.0, emax=5.0),
        dy.TGOV1(generator=units, r=0.05, t1=0.5, t2=2.1, t3=7.0),
    )
    fault = dy.Fault(int(grid.loads.bus[np.argmax(grid.loads.p)]), 0.0, 0.08)

    def run() -> dy.Trajectory:
        return pf.simulate(grid, models, fault, until=3.0, start=flow)

    began = time.process_time()
    found = jax.block_until_ready(run())
    compiling, steps = time.process_time() - began, int(found.steps)
    assert found.stable, found
    step = 1e6 * race({"run": run}, 3)["run"] / steps
    sizes = len(grid.buses), len(units)
    print_row(name, *sizes, compiling, step, step / sizes[0], int(found.iterations) / steps)


if __name__ == "__main__":
    print_header("Case", "Buses", "Machines", "Compile, s", "µs a step", "a bus", "Iterations")
    for case in sys.argv[1:] or CASES:
        measure(case)
