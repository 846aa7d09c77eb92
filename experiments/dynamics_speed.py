"""Ten seconds of a case that ships with ANDES: agreement, and time beside it.

    python experiments/dynamics_speed.py npcc wecc [--agreement]

A program's error is the largest difference of relative angles from its own fine-step run.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from dynamics_andes import CASES, FINE_STEP, OFF, ON, REACTANCE, UNTIL, run_andes, shipped
from harness import print_header, print_row, race

import pfjax as pf
from pfjax.io.dynamics import load_models

TRACES = json.loads((Path(__file__).parents[1] / "tests/data/dynamics/andes.json").read_text())
TIMES = np.array(TRACES["time_s"])
ANDES_STEP, BATCH = 1 / 30, 64


def as_andes_defines(models: pf.dynamics.Models) -> pf.dynamics.Models:
    """The same models with ANDES's departures from the standard definitions."""
    changes: dict[str, dict[str, Any]] = {
        "EXDC2": {"limits_scale": False, "speed_scales": True},
        "IEEEX1": {"limits_scale": True},
        "ESDC2A": {"tr": 0.0, "vrmax": 999.0, "ke": 1e-12},
        "EXST1": {"vrmax": 1e6, "vrmin": -1e6},
    }
    for kind, columns in changes.items():
        models = models.replace(kind, **columns) if kind in models else models
    return models


def apart(angles: Any, others: Any) -> float:
    """The largest difference in degrees, with each instant's mean angle taken out."""
    difference = np.asarray(angles) - others
    return float(np.abs(difference - difference.mean(axis=1, keepdims=True)).max())


def cpu_seconds(job: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return jax.block_until_ready(job()), time.process_time() - began


def measure(name: str) -> None:
    case, fine_andes = CASES[name], np.array(TRACES[name]["angle_deg"])
    grid = pf.load(shipped(case.raw))
    models, faulted = load_models(shipped(case.dyr), grid), grid.bus_index(case.bus_id)

    def run(dt: float = 0.01, models: Any = models, bus: Any = faulted, flow: Any = None) -> Any:
        fault = pf.dynamics.Fault(bus, ON, OFF, x=REACTANCE)
        return pf.simulate(grid, models, fault, until=UNTIL, dt=dt, flow=flow)

    def angles(*arguments: Any) -> np.ndarray:
        return np.degrees(run(*arguments).angle)[np.rint(TIMES * 100).astype(int)]

    first, compiling = cpu_seconds(run)
    assert first.stable and first.unsteadiness < 1e-9
    print_row(name, "first call, with compiling", f"{compiling:.0f} s")
    print_row(name, "from ANDES's fine run", f"{apart(angles(), fine_andes):.3f}°")
    alike = apart(angles(FINE_STEP, as_andes_defines(models)), fine_andes)
    print_row(name, "with its definitions and step", f"{alike:.3f}°")
    if "--agreement" in sys.argv:
        return
    peer = run_andes(case, ANDES_STEP, np.append(TIMES, UNTIL))
    error = apart(peer["angle_deg"][:-1], fine_andes)
    print_row(name, "ANDES at 1/30 s", f"{peer['seconds']:.2f} s, error {error:.3f}°")
    flow, fine = pf.power_flow(grid, tol=1e-10), angles(FINE_STEP)

    def member(dt: Any, bus: Any) -> Any:
        found = run(dt, models, bus, flow)
        return found.angle, found.status

    batch = jax.jit(jax.vmap(member, (None, 0)))
    buses = np.linspace(0, len(grid.buses) - 1, BATCH).astype(int)
    batch, compiling = cpu_seconds(lambda: batch.lower(0.01, buses).compile())
    print_row(name, "compiling the batch", f"{compiling:.0f} s")
    for dt in (ANDES_STEP, 0.025, 0.01):
        seconds = race({"one": lambda dt=dt: run(dt)}, 3)["one"]
        text = f"{seconds:.3f} s ({peer['seconds'] / seconds:.0f}×), error {apart(angles(dt), fine):.3f}°"
        print_row(name, f"one run at {dt:.3f} s", text)
        if dt != 0.025:
            (_, status), seconds = cpu_seconds(lambda dt=dt: batch(dt, buses))
            text = f"{seconds / BATCH:.3f} s ({peer['seconds'] * BATCH / seconds:.0f}×)"
            print_row(name, f"a run of {BATCH}", f"{text}, by status {np.bincount(status)}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*Toggle", pf.CaseWarning)
    print_header("Case", "Measure", "Result")
    for case_name in [word for word in sys.argv[1:] if word in CASES] or ["npcc", "wecc"]:
        measure(case_name)
