"""How much solar power a feeder takes before a voltage passes its limit.

    python -m experiments.hosting_capacity FEEDER.dss

A plant stands beside each load. Monte Carlo tries random ways of sharing the total among them.
Gradients then find the best sharing, by linear programs on the voltages' Jacobian.
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from pfjax import threephase as tp
from pfjax.io.threephase import load_three_phase

VM_MAX = 1.05
LOAD_SHARE = 0.3  # at noon on a quiet day
LARGEST_PLANT = 4.0  # over its load's peak

Excess = Callable[[jax.Array], jax.Array]


def overvoltage_of(feeder: tp.ThreePhaseGrid) -> tuple[Excess, np.ndarray]:
    """The function from the plants' powers to each load's voltage over the limit, and their
    largest powers. Taps stay where they were before the sun came out."""
    loads = feeder.loads
    beside = {name: getattr(loads, name) for name in ("from_node", "to_node", "name", "vm_rated")}
    grid = feeder.replace(generators=tp.Generators(**beside))
    grid = grid.with_loads(p=LOAD_SHARE * loads.p, q=LOAD_SHARE * loads.q)
    base = tp.three_phase_power_flow(grid)
    grid = grid.with_positions(base)

    def excess(p: jax.Array) -> jax.Array:
        found = tp.three_phase_power_flow(grid.with_generators(p=p), start=base, regulators=False)
        return jnp.where(found.converged, found.vm[loads.from_node] - VM_MAX, 1.0)

    return excess, LARGEST_PLANT * np.asarray(loads.p)


def by_monte_carlo(excess: Excess, largest: np.ndarray, samples: int, seed: int = 0) -> np.ndarray:
    """The capacity of each random sharing, by bisection on its scale."""
    shares = np.random.default_rng(seed).random((samples, len(largest))) * largest
    fits = jax.jit(jax.vmap(lambda p: excess(p).max() <= 0))
    low, high = np.zeros(samples), (largest / shares).min(axis=1)
    for _ in range(16):
        middle = (low + high) / 2
        fitted = np.asarray(fits(middle[:, None] * shares))
        low, high = np.where(fitted, middle, low), np.where(fitted, high, middle)
    return low * shares.sum(axis=1)


def by_gradient(excess: Excess, largest: np.ndarray) -> np.ndarray:
    """The plants' powers of the greatest total."""
    linearised = jax.jit(jax.jacfwd(lambda p: (excess(p),) * 2, has_aux=True))
    p = np.zeros(len(largest))
    for reach in 0.7 ** np.arange(25):
        slope, over = map(np.asarray, linearised(p))
        bounds = np.transpose(
            [np.maximum(-p, -reach * largest), np.minimum(largest - p, reach * largest)]
        )
        step = scipy.optimize.linprog(-np.ones(len(p)), slope, -over, bounds=bounds)
        if not step.success:
            raise SystemExit(f"No solar power keeps every load below {VM_MAX} pu.")
        p = p + step.x
    return p


def main(path: str) -> None:
    """Print both answers."""
    feeder = load_three_phase(path)
    excess, largest = overvoltage_of(feeder)
    kw = 1e3 * feeder.base_mva
    low, median, high = kw * np.quantile(by_monte_carlo(excess, largest, 500), [0.05, 0.5, 0.95])
    print(
        f"Random sharings: {median:,.0f} kW at the median, and 90 % from {low:,.0f} to {high:,.0f}"
    )
    print(f"Best sharing:    {kw * by_gradient(excess, largest).sum():,.0f} kW")


if __name__ == "__main__":
    main(sys.argv[1])
