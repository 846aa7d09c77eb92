"""Where a power flow's search has ended."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pfjax.network.problem import Modes, Powers
from pfjax.numerics.roots.newton import Root
from pfjax.powerflow.solution import LOWEST_PLAUSIBLE_VM


class Found(NamedTuple):
    """The end of a search. If it failed the unknowns are NaN; the rest is the best iterate's."""

    va: Float[Array, " bus"]
    vm: Float[Array, " bus"]
    devices: Float[Array, "device 2"]
    powers: Powers
    mismatch: Float[Array, ""]
    worst_bus: Array
    steps: Array
    converged: Bool[Array, ""]
    settled: Bool[Array, ""]  # the controls stopped moving
    lowest_vm: Float[Array, ""]
    modes: Modes
    history: Array | None
    lower_root: Bool[Array, ""] | None = None  # None if that was not tested

    @property
    def plausible(self) -> Bool[Array, ""]:
        """Whether a grid could run at this root."""
        high_enough = self.lowest_vm >= LOWEST_PLAUSIBLE_VM
        return high_enough if self.lower_root is None else high_enough & ~self.lower_root

    @property
    def root(self) -> Root:
        """The same, as the numerics see it. Its residual is blank: `powers` has what counts."""
        x = jnp.stack([self.va, self.vm], axis=-1)
        x = jnp.concatenate([x, self.devices]) if len(self.devices) else x
        return Root(x, jnp.zeros_like(x), self.steps, self.converged, self.history)
