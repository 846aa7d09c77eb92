"""Whole jobs in fresh processes: start-up and the first call beside pandapower's, and peak memory.

Usage: python experiments/whole_runs.py
"""

import json
import statistics
import tempfile
import time

import harness

# Each imports first, then times reading, analysing, compiling and solving.
FIRST_CALLS = {
    "pfjax": (
        "import pfjax as pf; pf.load, pf.power_flow",
        "pf.power_flow(pf.load('case9241pegase'))",
    ),
    "pandapower": (
        "import pandapower as pp, pandapower.networks as n",
        "pp.runpp(n.case9241pegase())",
    ),
}
SCRIPT = "import time; {}; began = time.perf_counter(); {}; print(time.perf_counter() - began)"

PEER_SCRIPT = "import pandapower as pp, pandapower.networks as n; pp.runpp(n.case118())"


def starts() -> None:
    """Whole processes, with no compiled code at hand and with that of an earlier run."""
    harness.print_header("Process", "First run, s", "Second run, s")
    runs = {"pandapower script, case118": ["-c", PEER_SCRIPT]} | {
        f"`pfjax {words}`": ["-m", "pfjax", *words.split()]
        for words in ("--help", "flow case118", "opf case118")
    }
    seconds: dict[str, list[list[float]]] = {name: [] for name in runs}
    for _ in range(3):
        for name, arguments in runs.items():
            with tempfile.TemporaryDirectory() as cache:
                seconds[name].append([timed(arguments, cache), timed(arguments, cache)])
    for name, pairs in seconds.items():
        harness.print_row(name, *map(statistics.median, zip(*pairs, strict=True)))


def timed(arguments: list[str], cache: str) -> float:
    """The seconds that a process takes."""
    began = time.perf_counter()
    harness.in_fresh_process(*arguments, cache=cache)
    return time.perf_counter() - began


def main() -> None:
    """Print the three tables."""
    starts()
    seconds: dict[str, list[float]] = {name: [] for name in FIRST_CALLS}
    for _ in range(3):
        for name, parts in FIRST_CALLS.items():
            seconds[name].append(float(harness.in_fresh_process("-c", SCRIPT.format(*parts))[0]))
    harness.print_header("First call on case9241pegase", "Seconds")
    for name, each in seconds.items():
        harness.print_row(name, statistics.median(each))

    harness.print_header("Command", "Seconds", "Peak GiB", "Unsolved")
    for command in ("montecarlo case9241pegase --samples 100000", "contingency case9241pegase"):
        began = time.perf_counter()
        text, peak = harness.in_fresh_process("-m", "pfjax", *command.split(), "--json")
        elapsed, found = time.perf_counter() - began, json.loads(text)
        unsolved = [row for row in found.get("outages", []) if row["vm_min_pu"] is None]
        harness.print_row(f"`pfjax {command}`", elapsed, peak, found.get("failed", len(unsolved)))


if __name__ == "__main__":
    main()
