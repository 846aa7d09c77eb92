"""The cost of a mode's gradient, and the sparse search against dense QR on over 5,000 states.

    python experiments/modes_speed.py [gradient] [search]

Dense QR takes minutes, so it runs once.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from harness import compiled, on_one_core_and_all, peak_gib, print_header, print_row, race

import pfjax as pf
from pfjax import dynamics as dy
from pfjax.stability import QR, InverseIteration, linearise

LARGE, BAND_HZ, COUNT = "case_ACTIVSg2000", (0.1, 2.5), 20


def equipped(name: str) -> tuple[pf.Grid, dy.Models]:
    """A case with typical models of seeded parameters, and a stabiliser on every third machine."""
    grid, random = pf.load(name), np.random.default_rng(0)
    flow = pf.power_flow(grid, tol=1e-10)
    rating = 1.3 * np.hypot(flow.generator_p, flow.generator_q) * grid.base_mva + 20
    units = np.flatnonzero(grid.generators.in_service)

    def near(rows: np.ndarray, **typical: float) -> dict[str, np.ndarray]:
        varied = {k: mean * random.uniform(0.8, 1.2, len(rows)) for k, mean in typical.items()}
        return varied | {"generator": rows}

    rotor = {"xd": 1.8, "xq": 1.7, "xd1": 0.3, "xq1": 0.55, "xd2": 0.22, "xl": 0.15}
    return grid.with_generators(base_mva=rating), dy.Models(
        dy.GENROU(**near(units, h=5.0, td1=8.0, td2=0.03, tq1=0.4, tq2=0.05), **rotor),
        dy.SEXS(**near(units, ta_tb=0.2, tb=10.0, k=150.0, te=0.05, tr=0.02)),
        dy.TGOV1(**near(units, r=0.05, t1=0.5, t2=2.1, t3=7.0)),
        dy.LeadLagStabiliser(
            **near(units[::3], ks=3, t1=0.2, t2=0.04, t3=0.2, t4=0.04, t5=10, t6=0.02)
        ),
    )


def gradient(name: str, sparse: bool) -> None:
    grid, models = equipped(name)
    least = pf.modes(grid, models, band_hz=BAND_HZ, count=1).eigenvalues[0]
    options = {"solver": InverseIteration(least + 0.002j)} if sparse else {"solver": QR()}
    numbers, rest = eqx.partition((grid, models), eqx.is_inexact_array)

    def damping(numbers: Any) -> Any:
        return pf.modes(*eqx.combine(numbers, rest), **options).least_damping

    mode, _ = compiled(damping, numbers)
    both, _ = compiled(jax.value_and_grad(damping), numbers)
    slopes = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(both()[1])])
    assert np.isfinite(slopes).all() and np.isclose(mode(), -least.real / abs(least))
    seconds = race({"mode": mode, "both": both}, 9)
    sizes = len(linearise(grid, models).state_names), len(slopes)
    times = 1e3 * seconds["mode"], 1e3 * seconds["both"], seconds["both"] / seconds["mode"]
    print_row(name, type(options["solver"]).__name__, *sizes, *times)


def search() -> None:
    grid, models = equipped(LARGE)

    def sparse() -> Any:
        return pf.modes(grid, models, band_hz=BAND_HZ, count=COUNT, swing_only=True)

    found, seconds, memory = sparse(), race({"sparse": sparse}, 3)["sparse"], peak_gib()
    matrix, kept = linearise(grid, models).state_matrix().to_numpy(), []
    # `race` warms up first, which the identity makes cheap.
    matrices = iter([np.eye(2), matrix])
    dense = race({"qr": lambda: kept.append(scipy.linalg.eigvals(next(matrices)))}, 1)["qr"]
    hz = kept[-1].imag / (2 * np.pi)
    values = kept[-1][(BAND_HZ[0] <= hz) & (hz <= BAND_HZ[1])]
    expected = values[np.argsort(-values.real / np.abs(values))][:COUNT]
    error = np.abs(found.eigenvalues - expected).max()
    assert error < 1e-8, error
    print_row(LARGE, len(matrix), len(values), seconds, dense, dense / seconds, error, memory)


def measure(parts: list[str]) -> None:
    if not parts or "search" in parts:
        titles = "Modes in the band", "Search, s", "QR, s", "Ratio", "Difference", "Search, GiB"
        print_header("Case", "States", *titles)
        search()
    if not parts or "gradient" in parts:
        titles = "Parameters", "Mode, ms", "With gradient, ms", "Ratio"
        print_header("Case", "Solver", "States", *titles)
        for name, sparse in (("case39", False), ("case39", True), (LARGE, True)):
            gradient(name, sparse)


if __name__ == "__main__":
    on_one_core_and_all(measure)
