"""Fit inertia and damping to a recorded swing with optax, and show a gradient's memory.

python experiments/dynamics_fit.py
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import pfjax as pf
from pfjax import dynamics as dy

TRUE = np.array([[23.64, 6.4, 3.01], [8.0, 4.0, 2.0]])  # H and D of each machine
NOISE = 0.002  # rad


def fit(rounds: int = 250) -> tuple[np.ndarray, Any]:
    """The parameters found from a guess that is 10 % off in H and 40 % in D, and the program."""
    grid = pf.load("case9")
    flow, fault = pf.power_flow(grid, tol=1e-10), dy.Fault(grid.bus_index(8), 0.0, 0.08)

    def loss(logarithms: jax.Array, recorded: jax.Array, dt: float) -> tuple[jax.Array, jax.Array]:
        h, d = jnp.exp(logarithms)
        machines = dy.GENCLS(generator=[0, 1, 2], h=h, d=d, xd1=[0.0608, 0.1198, 0.1813])
        angle = pf.simulate(grid, machines, fault, until=2.0, dt=dt, flow=flow).angle
        return jnp.mean((angle - recorded) ** 2), angle

    blank = np.zeros((201, 3))
    gradient = jax.jit(jax.grad(loss, has_aux=True)).lower(TRUE, blank, 0.01).compile()
    recorded = gradient(np.log(TRUE), blank, 0.01)[1]
    recorded += np.random.default_rng(0).normal(0, NOISE, blank.shape)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, rounds), b2=0.9)
    guess = np.log(TRUE * [[1.1, 0.9, 1.1], [0.6, 1.4, 0.6]])
    state, update = optimiser.init(guess), jax.jit(optimiser.update)
    for _ in range(rounds):
        change, state = update(gradient(guess, recorded, 0.01)[0], state)
        guess = guess + np.asarray(change)
    return np.exp(guess), lambda dt: (gradient(guess, recorded, dt), gradient.memory_analysis())


def main() -> None:
    from harness import peak_gib

    found, at_step = fit()
    for name, values, true in zip("HD", found, TRUE, strict=True):
        print(f"{name}: fitted {values.round(3)}, true {true}")
    for dt in (1e-2, 1e-3, 1e-4):
        _, memory = jax.block_until_ready(at_step(dt))
        buffers = f"{memory.temp_size_in_bytes / 2**10:.0f} KiB of buffers"
        print(f"Gradient over {2 / dt:.0f} steps: {buffers}, process peak {peak_gib():.3f} GiB")


if __name__ == "__main__":
    main()
