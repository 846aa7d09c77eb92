"""Whole processes that simulate 10 s of ANDES's npcc case with a fault, beside ANDES's own.

Usage: python experiments/dynamics_first_answer.py
"""

import sys
import tempfile

from dynamics_andes import CASES, OFF, ON, REACTANCE, UNTIL, located
from harness import print_header, print_row
from whole_runs import timed

CASE = CASES["npcc"]
RAW, DYR = str(located(CASE.raw)), str(located(CASE.dyr))

OURS = f"""
import pfjax as pf
grid = pf.load({RAW!r})
fault = pf.dynamics.Fault(grid.bus_index({CASE.bus_id}), {ON}, {OFF}, x={REACTANCE})
print(pf.simulate(grid, pf.load_models({DYR!r}, grid), fault, until={UNTIL}))
"""
PEER = f"""
import andes
system = andes.load({RAW!r}, addfile={DYR!r}, setup=False, no_output=True, default_config=True)
system.add("Fault", dict(bus={CASE.bus_id}, tf={ON}, tc={OFF}, xf={REACTANCE}))
system.setup()
system.Toggle.u.v[:] = 0
system.PFlow.run()
system.TDS.config.tf, system.TDS.config.no_tqdm = {UNTIL}, 1
assert system.TDS.run()
"""
OPTIONS = f"--fault {CASE.bus_id},{ON},{OFF},{REACTANCE} --until {UNTIL}".split()
RUNS = {
    "ANDES script": ["-c", PEER],
    "pfjax script": ["-c", OURS],
    "`pfjax simulate`": ["-m", "pfjax", "simulate", RAW, "--dyr", DYR, *OPTIONS],
}

if __name__ == "__main__":
    print_header("Process", "First run, s", "Second run, s")
    for name, arguments in RUNS.items():
        with tempfile.TemporaryDirectory() as cache:
            print_row(name, *(timed(arguments, cache, sys.executable) for _ in range(2)))
