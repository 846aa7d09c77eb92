"""ANDES as a peer, and the reference traces that the tests keep from it.

    python experiments/dynamics_andes.py

writes tests/data/dynamics/andes.json: each shipped case after one fault, at a fine step.
"""

import importlib.util
import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

FINE_STEP = 0.0025
ON, OFF, REACTANCE, UNTIL = 1.0, 1.08, 0.002, 10.0


class Case(NamedTuple):
    """The files of a case that ships with ANDES, and the bus to fault."""

    raw: str
    dyr: str
    bus_id: int


CASES = {
    "kundur": Case("kundur/kundur.raw", "kundur/kundur_full.dyr", 7),
    "ieee14": Case("ieee14/ieee14.raw", "ieee14/ieee14.dyr", 9),
    "npcc": Case("npcc/npcc.raw", "npcc/npcc_full.dyr", 11),
    "wecc": Case("wecc/wecc.raw", "wecc/wecc_full.dyr", 11),
}


def shipped(name: str) -> Path:
    """The path of one of ANDES's files, found without importing it."""
    spec = importlib.util.find_spec("andes")
    assert spec is not None and spec.origin, "pip install andes"
    return Path(spec.origin).parent / "cases" / name


def run_andes(case: Case, step: float, times: np.ndarray) -> dict[str, Any]:
    """Rotor angles in degrees at `times`, the machines' buses, and the CPU seconds of stepping."""
    import andes

    andes.config_logger(40)
    options = {"setup": False, "no_output": True, "default_config": True}
    system = andes.load(str(shipped(case.raw)), addfile=str(shipped(case.dyr)), **options)
    system.add("Fault", {"bus": case.bus_id, "tf": ON, "tc": OFF, "xf": REACTANCE})
    system.setup()
    system.Toggle.u.v[:] = 0
    system.PFlow.run()
    config = system.TDS.config
    config.tf, config.tstep, config.no_tqdm, config.criteria = times[-1], step, 1, 0
    if step <= FINE_STEP:
        config.tol = 1e-7
    system.TDS.init()
    began = time.process_time()
    assert system.TDS.run()
    seconds = time.process_time() - began
    machines = [system.GENCLS, system.GENROU]
    order = np.argsort([row for m in machines for row in m.gen.v], kind="stable")
    buses = np.array([bus for m in machines for bus in m.bus.v])[order]
    angles = system.dae.ts.x[:, np.concatenate([m.delta.a for m in machines]).astype(int)[order]]
    angles = np.array([np.interp(times, system.dae.ts.t, each) for each in np.degrees(angles.T)])
    return {"bus_id": buses.tolist(), "angle_deg": angles.T, "seconds": seconds}


def main() -> None:
    times = np.array([0, 1.1, 1.2, 1.3, 1.5, 1.7, 2, 2.4, 2.8, 3.3, 4, 5])
    traces: dict[str, Any] = {
        "source": "ANDES 2.0.0, by experiments/dynamics_andes.py",
        "fault": {"on": ON, "off": OFF, "x": REACTANCE},
        "time_s": times.tolist(),
    }
    for name, case in CASES.items():
        found = run_andes(case, FINE_STEP, times)
        print(name, f"{found['seconds']:.1f} s")
        angles = found["angle_deg"].round(4).tolist()
        traces[name] = case._asdict() | {"machine_bus_id": found["bus_id"], "angle_deg": angles}
    path = Path(__file__).parents[1] / "tests/data/dynamics/andes.json"
    path.write_text(json.dumps(traces, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
