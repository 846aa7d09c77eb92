"""The sparse equations of equilibrium, (3.3) to (3.9) of the thesis, as elements.

The nodes are the buses with (φ, V), the machines with (θ, PG), and last one with the surplus
Σ(Pm - PG). One pattern serves every equilibrium and every outage.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.dynamics.catalogue import Models
from pfjax.dynamics.layout import device_models, generator_models, labels_of
from pfjax.dynamics.states import as_pairs, as_phasors
from pfjax.grid.model import Grid
from pfjax.numerics.assembly import Assembly, Elements, Local, analyse_elements
from pfjax.sparse.pattern import Pattern, device_indices
from pfjax.stability.energy.machines import Machines
from pfjax.stability.energy.network import Anchor


class PolarLayout(NamedTuple):
    """The pattern, and the nodes of the branches, shunts, machines and tables of loads."""

    pattern: Pattern
    nodes: tuple[Array, ...]

    def equations(
        self,
        stamps: Array,
        shunt: Array,
        machines: Machines,
        anchor: Anchor,
        loads: tuple[Elements, ...],
    ) -> Assembly:
        """The power that leaves each bus, and the machines' equations."""
        kinds: Any = [(_passive, stamps), (_passive, shunt[:, None, None])]
        kinds += [(_machine, (machines, anchor)), *((_load, each.parameters) for each in loads)]
        groups = zip(kinds, self.nodes, strict=True)
        return Assembly(self.pattern, tuple(Elements(f, at, data) for (f, data), at in groups))


def polar_layout(grid: Grid, models: Models) -> PolarLayout:
    """The layout, from a cache if it has been seen."""
    return _analyse(jax.tree.structure((grid, models)))


@functools.lru_cache(maxsize=16)
def _analyse(structure: Any) -> PolarLayout:
    grid, models = labels_of(structure)
    terminals = grid.generators.bus[np.sort(generator_models(models)[0].generator)]
    buses, last = len(grid.buses), len(grid.buses) + len(terminals)
    nodes = (
        np.stack([grid.branches.from_bus, grid.branches.to_bus], axis=-1),
        np.arange(buses)[:, None],
        np.stack([terminals, np.arange(buses, last), np.full(len(terminals), last)], axis=-1),
        *(rows.terminals(grid) for rows in device_models(models)),
    )
    pattern = analyse_elements(nodes, last + 1, after={last: range(last)})
    return PolarLayout(pattern, device_indices(nodes))


def load_current(v: Local, parameters: Any) -> Local:
    """What a static load draws at the nominal frequency, as real and imaginary parts."""
    load, reference, share = parameters
    return as_pairs(-share * load.evaluate({"phase": 0.0}, reference, as_phasors(v), np.inf)[1])


def _phasors(x: Array) -> Array:
    return x[..., 1] * jax.lax.complex(jnp.cos(x[..., 0]), jnp.sin(x[..., 0]))


def _passive(x: Local, admittances: Array) -> Local:
    v = _phasors(x)
    return as_pairs(v * jnp.conj((admittances * v).sum(axis=-1)))


def _load(x: Local, parameters: Any) -> Local:
    v = _phasors(x)
    return as_pairs(v * jnp.conj(as_phasors(load_current(as_pairs(v), parameters))))


def _machine(x: Local, parameters: tuple[Machines, Anchor]) -> Local:
    machine, anchor = parameters
    v, (angle, power), surplus = _phasors(x[0]), x[1], x[2, 0]
    current, air_gap = machine.output(angle, v)
    own, shared = anchor.rows(machine, angle, power, surplus)
    rows = jnp.array([[own, air_gap - power], [shared, 0]])
    return jnp.vstack([as_pairs(-v * jnp.conj(current)), rows])
