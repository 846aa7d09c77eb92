"""The sparse equations of equilibrium, (3.3) to (3.9) of the thesis, as elements.

The nodes are the buses with (φ, V), the machines with (θ, PG), and last one with the surplus
Σ(Pm - PG). One pattern serves every equilibrium and every outage. Where only the Jacobian is
wanted, the buses have rectangular voltages and balance currents, which costs far less.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.dynamics.catalogue import Models
from pfjax.dynamics.layout import device_models, generator_models, labels_of
from pfjax.dynamics.states import as_pairs, as_phasors
from pfjax.grid.model import Grid
from pfjax.numerics.roots.assembly import Assembly, Elements, Local, analyse_elements
from pfjax.sparse.pattern import Pattern, device_indices
from pfjax.stability.energy.machines import Machines
from pfjax.stability.energy.network import Anchor


class EquilibriumLayout(NamedTuple):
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
        polar: bool,
    ) -> Assembly:
        """What leaves each bus, a power if `polar` or else a current; and the machines' rows."""
        kinds: Any = [(_passive, stamps), (_passive, shunt[:, None, None])]
        kinds += [(_machine, (machines, anchor)), *((_load, each.parameters) for each in loads)]
        pairs = zip(kinds, self.nodes, strict=True)
        groups = (Elements(_local(equation, polar), at, data) for (equation, data), at in pairs)
        return Assembly(self.pattern, tuple(groups))


def equilibrium_layout(grid: Grid, models: Models) -> EquilibriumLayout:
    """The layout, from a cache if it has been seen."""
    return _analyse(jax.tree.structure((grid, models)))


@functools.lru_cache(maxsize=16)
def _analyse(structure: Any) -> EquilibriumLayout:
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
    return EquilibriumLayout(pattern, device_indices(nodes))


def load_current(v: Local, parameters: Any) -> Local:
    """What a static load draws at the nominal frequency, as real and imaginary parts."""
    load, reference, share = parameters
    return as_pairs(-share * load.evaluate({"phase": 0.0}, reference, as_phasors(v), np.inf)[1])


def _passive(v: Array, own: Array, admittances: Array) -> tuple[Array, Array]:
    return (admittances * v).sum(axis=-1), own


def _load(v: Array, own: Array, parameters: Any) -> tuple[Array, Array]:
    return as_phasors(load_current(as_pairs(v), parameters)), own


def _machine(v: Array, own: Array, parameters: tuple[Machines, Anchor]) -> tuple[Array, Array]:
    (machine, anchor), (angle, power), surplus = parameters, own[0], own[1, 0]
    current, air_gap = machine.output(angle, v[0])
    balance, shared = anchor.rows(machine, angle, power, surplus)
    return -current[None], jnp.array([[balance, air_gap - power], [shared, 0]])


@functools.cache
def _local(equation: Any, polar: bool) -> Callable[[Local, Any], Local]:
    """An equation of the currents that an element draws, as the rows of its nodes."""

    def local(x: Local, parameters: Any) -> Local:
        buses, own = jnp.split(x, [1 if equation is _machine else len(x)])
        turn = jax.lax.complex(jnp.cos(buses[:, 0]), jnp.sin(buses[:, 0]))
        v = buses[:, 1] * turn if polar else as_phasors(buses)
        current, rows = equation(v, own, parameters)
        return jnp.vstack([as_pairs(v * jnp.conj(current) if polar else current), rows])

    return local
