"""Composite adequacy beside a HiGHS loop: states a second, time to 1 % of EENS, and memory.

python experiments/adequacy_speed.py [states] [target] [memory] [--samples N] [--repeats N]
"""

import argparse
import os
import subprocess
import sys
import time
from typing import Any

import numpy as np
from adequacy_cases import like_rts, three_areas
from adequacy_peer import Peer
from harness import peak_gib, print_header, print_row

import pfjax as pf
from pfjax.io.reliability import rts79
from pfjax.stochastic.reliability import CrossEntropy, Estimate, OutageRates

clock = time.process_time if os.environ.get("BENCHMARK_CPU_TIME") else time.perf_counter
CASES = {"3 × RTS-79": three_areas, "PGLib case118": lambda: like_rts("pglib_opf_case118_ieee")}


def timed(job: Any) -> tuple[float, Any]:
    began = clock()
    result = job()
    return clock() - began, result


def by_peer(grid: pf.Grid, outages: OutageRates, samples: int, profile: Any = None) -> Estimate:
    chances = np.append(outages.generator_unavailability, outages.branch_unavailability)
    shed = Peer(grid).sample(chances, samples, 0, profile)
    return Estimate(shed.mean(), shed.std() / np.sqrt(samples))


def contest(peer: Any, ours: Any, repeats: int) -> tuple[float, float, float, Estimate]:
    """The median seconds of each, ours of compiling, and the peer's answer once the two agree."""
    first, _ = timed(ours)
    runs = [(*timed(peer), *timed(ours)) for _ in range(repeats)]
    theirs, found = runs[0][1], runs[0][3]
    assert not found.failed
    assert abs(theirs.mean - found.edns.mean) < 4 * np.hypot(theirs.stderr, found.edns.stderr)
    peer_s, our_s = (float(np.median([run[k] for run in runs])) for k in (0, 2))
    return peer_s, our_s, first - our_s, theirs


def states(samples: int, repeats: int) -> None:
    print_header("System", "HiGHS, states/s", "pfjax, states/s", "Ratio", "Compile, s")
    for name, build in CASES.items():
        case = build()
        peer, ours, compiling, _ = contest(
            lambda case=case: by_peer(*case, samples),
            lambda case=case: pf.adequacy(*case, samples=samples),
            repeats,
        )
        print_row(name, samples / peer, samples / ours, peer / ours, compiling)


def target(samples: int, repeats: int) -> None:
    """The peer's time is scaled from `samples`, since its error falls as their root."""
    grid, outages, profile = rts79()
    options = {"sampler": CrossEntropy(), "control_variates": True, "relative_error": 0.01}
    peer, ours, compiling, theirs = contest(
        lambda: by_peer(grid, outages, samples, profile),
        lambda: pf.adequacy(grid, outages, load_profile=profile, **options),
        repeats,
    )
    more = float(theirs.relative_error / 0.01) ** 2
    print_header("HiGHS samples", "HiGHS, s", "pfjax with training, s", "Ratio", "Compile, s")
    print_row(samples * more, peer * more, ours, peer * more / ours, compiling)


def memory(samples: int, repeats: int) -> None:
    print_header("Samples of RTS-79", "Peak memory, GiB")
    for count in (samples, 10 * samples):
        subprocess.run([sys.executable, __file__, "peak", f"--samples={count}"], check=True)


def peak(samples: int, repeats: int) -> None:
    pf.adequacy(*rts79()[:2], samples=samples)
    print_row(f"{samples:,}", peak_gib())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["states", "target", "memory"])
    parser.add_argument("--samples", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    for part in given.parts:
        job = {each.__name__: each for each in (states, target, memory, peak)}[part]
        job(given.samples, given.repeats)
