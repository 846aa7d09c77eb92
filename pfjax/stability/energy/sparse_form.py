"""The network with all its buses, solved in the current form (3.21) on one factorisation."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from pfjax.dynamics.events import Condition
from pfjax.dynamics.network import islands, real_blocks
from pfjax.dynamics.states import as_pairs, as_phasors
from pfjax.dynamics.system import DynamicSystem
from pfjax.numerics.roots.assembly import Elements, Factored
from pfjax.numerics.roots.equations import AbstractEquations, Held, Inverse
from pfjax.numerics.roots.implicit import implicit_root
from pfjax.numerics.roots.newton import AbstractSolver, find_root
from pfjax.sparse.pattern import Blocks, Factors, Pattern, Vector
from pfjax.stability.energy.machines import Angles, Machines
from pfjax.stability.energy.network import AbstractNetwork, Anchor, Problem
from pfjax.stability.energy.sparse_equations import EquilibriumLayout, load_current

_ROUNDING = 1e-14  # of a bus's own admittance
_CHORD_STEPS = 300
_NO = np.zeros(1, bool)


class SparseNetwork(AbstractNetwork):
    """Y with the machines' admittances. `factors` has the modelled loads too, as they started."""

    machines: Machines
    pattern: Pattern  # the simulation's: Y's blocks, the machines', then the loads'
    blocks: Blocks
    factors: Factors
    loads: tuple[Elements, ...]
    rounding: Float[Array, " bus"]
    live: Bool[Array, " bus"]
    stamps: Complex[Array, "branch 2 2"]
    shunt: Complex[Array, " bus"]
    layout: EquilibriumLayout | None  # if equilibria are wanted

    @classmethod
    def of(
        cls,
        system: DynamicSystem,
        condition: Condition,
        machines: Machines,
        equilibria: EquilibriumLayout | None = None,
    ) -> Self:
        """The network of a system in this condition."""
        layout, dae = system.layout, system.equations(condition)
        live = islands(layout, condition)[1]
        groups: Any = dae.groups[1:]
        loads = tuple(
            Elements(
                load_current, g.nodes, (g.table, g.references, g.connected * g.table.in_service)
            )
            for g in groups
        )
        own = real_blocks(machines.admittance[layout.plant.machine_at[:, 0]])
        unused = jnp.zeros((sum(len(group.nodes) for group in loads), 2, 2))
        blocks = jnp.concatenate([dae.blocks, own, unused])
        started = blocks.at[layout.diagonal].add(real_blocks(system.network.devices * live))
        size = jnp.abs(dae.blocks[layout.diagonal]).sum(axis=(1, 2))
        size = size.at[machines.bus].add(jnp.abs(machines.admittance))
        return cls(
            machines,
            layout.pattern,
            blocks,
            layout.pattern.factor(started),
            loads,
            jax.lax.stop_gradient(_ROUNDING * size),
            live,
            system.network.switched(condition),
            system.network.shunts(layout, condition),
            equilibria,
        )

    def driven(self, emf: Complex[Array, " machine"]) -> tuple[Array, Bool[Array, ""]]:
        """The bus voltages for these internal voltages, and whether they were found."""
        sources = as_pairs(self.machines.admittance * emf)
        injected = jnp.zeros((len(self.live), 2)).at[self.machines.bus].add(sources)
        if not self.loads:
            v = self.pattern.solve(self.blocks, injected, factors=self.factors)
            return as_phasors(v), jnp.isfinite(v.sum())
        currents = _Currents(self.pattern, self.blocks, self.loads, injected)
        start, held = jnp.zeros_like(injected), jnp.zeros(injected.shape, bool)
        root = find_root(
            currents,
            start,
            held,
            tolerance=1e-11 + self.rounding[:, None],
            max_steps=_CHORD_STEPS,
            solver=_Chord(Factored(self.pattern, self.factors)),
        )
        return as_phasors(implicit_root(currents, start, held, root).x), root.converged

    def voltages(self, angle: Angles) -> tuple[Complex[Array, " bus"], Bool[Array, ""]]:
        return self.driven(self.machines.phasor(angle))

    def power(self, angle: Angles) -> tuple[Float[Array, " machine"], Bool[Array, ""]]:
        v, solved = self.voltages(angle)
        return self.machines.output(angle, v[self.machines.bus])[1], solved

    def problem(self, angle: Angles, anchor: Anchor, polar: bool) -> Problem:
        assert self.layout is not None
        machines = self.machines
        v = jax.lax.stop_gradient(self.voltages(angle)[0])
        power = machines.output(angle, v[machines.bus])[1]
        buses = (jnp.angle(v), jnp.abs(v)) if polar else (v.real, v.imag)
        first = jnp.concatenate([buses[0], angle, (machines.pm - power).sum(keepdims=True)])
        second = jnp.concatenate([buses[1], power, jnp.zeros(1)])
        first_held = jnp.concatenate([~self.live, anchor.frozen | ~machines.running, _NO])
        second_held = jnp.concatenate([~self.live, jnp.zeros(len(angle), bool), ~_NO])
        return Problem(
            self.layout.equations(self.stamps, self.shunt, machines, anchor, self.loads, polar),
            jax.lax.stop_gradient(jnp.stack([first, second], axis=-1)),
            jnp.stack([first_held, second_held], axis=-1),
            1e-10 + self.rounding.max(),
        )


class _Currents(AbstractEquations):
    """The current that leaves each bus, when loads are not all impedances."""

    pattern: Pattern
    blocks: Blocks
    loads: tuple[Elements, ...]
    injected: Vector

    def residual(self, x: Vector) -> Vector:
        total = self.pattern.multiply(self.blocks, x) - self.injected
        for group in self.loads:
            total = total.at[group.nodes].add(group.residuals(x))
        return total

    def inverse(self, x: Vector, held: Held, *, reused: bool = False) -> Inverse:
        of_loads = jnp.concatenate([group.jacobian(x) for group in self.loads])
        blocks = self.blocks.at[-len(of_loads) :].set(of_loads)
        return Factored(self.pattern, self.pattern.factor(blocks))


class _Chord(AbstractSolver):
    """Steps on the factors with impedance loads, which a load's kink cannot upset."""

    inverse: Factored

    def step(
        self, equations: Any, x: Vector, held: Held, residual: Vector, count: Array, state: Any
    ) -> tuple[Vector, Any]:
        return x - self.inverse(residual), state
