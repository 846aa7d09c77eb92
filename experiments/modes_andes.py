"""The modes of the cases that ship with ANDES, beside ANDES's own.

    PYTHONPATH=. python experiments/modes_andes.py [--write]

--write renews tests/data/small_signal/andes.json.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg
from dynamics_andes import CASES, shipped
from harness import print_header, print_row

import pfjax as pf
from pfjax.io.dynamics import load_models


from tests.stability.andes_cases import as_in_andes, least_damped

FILES = {
    "kundur_gencls": ("kundur/kundur.raw", "kundur/kundur_gencls.dyr"),
    "wecc_gencls": ("wecc/wecc.raw", "wecc/wecc_gencls.dyr"),
    **{name: (case.raw, case.dyr) for name, case in CASES.items()},
}


def andes_eigenvalues(raw: str, dyr: str) -> np.ndarray:
    """From ANDES's Jacobians, since its own routine mishandles zero time constants."""
    import andes
    from kvxopt import matrix

    andes.config_logger(40)
    options = {"addfile": str(shipped(dyr)), "no_output": True, "default_config": True}
    system = andes.load(str(shipped(raw)), **options)
    system.PFlow.config.tol = 1e-10
    system.PFlow.run()
    system.TDS.init()
    system.j_update(system.exist.pflow_tds)
    fx, fy, gx, gy = (np.array(matrix(getattr(system.dae, n))) for n in ("fx", "fy", "gx", "gy"))
    values = scipy.linalg.eigvals(fx - fy @ np.linalg.solve(gy, gx), np.diag(system.dae.Tf))
    return values[np.isfinite(values)]


def main() -> None:
    warnings.simplefilter("ignore", pf.CaseWarning)
    kept: dict[str, object] = {"source": "ANDES 2.0.0, by experiments/modes_andes.py"}
    print_header("Case", "States", "Modes", "Least damped", "Error", "With our own conventions")
    for name, (raw, dyr) in FILES.items():
        theirs, grid = least_damped(andes_eigenvalues(raw, dyr)), pf.load(shipped(raw))
        models = load_models(shipped(dyr), grid)
        ours = [pf.modes(grid, each).spectrum() for each in (as_in_andes(models), models)]
        errors = [np.abs(theirs[:, None] - each).min(axis=1).max() for each in ours]
        print_row(name, len(ours[0]), len(theirs), f"{theirs[0]:.5f}", *map(float, errors))
        pairs = np.stack([theirs.real, theirs.imag], axis=1).round(8).tolist()
        kept[name] = {"raw": raw, "dyr": dyr, "least_damped": pairs}
    if "--write" in sys.argv:
        path = Path(__file__).parents[1] / "tests/data/small_signal/andes.json"
        path.write_text(json.dumps(kept, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
