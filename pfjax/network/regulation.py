"""How regulators decide to move: one projected Newton step between two power flows.

The settings never leave their ranges, so every power flow on the way is an ordinary one.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfjax.grid.model import Grid
from pfjax.grid.positions import members_by_key
from pfjax.network.regulators import RegulatorLayout
from pfjax.numerics.roots.assembly import Elements
from pfjax.numerics.roots.equations import AbstractEquations, Held
from pfjax.numerics.roots.newton import Root
from pfjax.sparse.pattern import Vector

# The error that a regulator accepts over its whole range. It makes regulators of one bus share
# the work by their ranges, where they would otherwise make the equations singular.
_DROOP = 1e-8
_LARGEST_MOVE = 0.25  # of the range, in one round
_FAR = 1e6  # pu


def settings_of(grid: Grid) -> list[Array]:
    """The regulated taps, shifts and susceptances, as the grid gives them."""
    return [
        grid.branches.tap[grid.tap_regulators.branch],
        grid.branches.shift[grid.shift_regulators.branch],
        grid.shunts.b[grid.shunt_regulators.shunt],
    ]


def shunt_levels(grid: Grid) -> Float[Array, "shunt_regulator level"]:
    """The susceptances that each regulated shunt's blocks can give, or NaN if it has none."""
    blocks = grid.shunt_blocks
    block = np.repeat(np.arange(len(blocks)), blocks.steps)
    steps = members_by_key(blocks.shunt[block], grid.shunt_regulators.shunt)
    b = jnp.pad(jnp.where(steps >= 0, blocks.b[block[steps]], 0), ((0, 0), (1, 0)))
    levels = jnp.hstack([jnp.maximum(b, 0).cumsum(axis=1), jnp.minimum(b, 0).cumsum(axis=1)])
    return jnp.where(steps[:, :1] >= 0, levels, jnp.nan)


class RegulatorState(NamedTuple):
    """What each regulator is doing."""

    raising: Bool[Array, " regulator"]  # it aims at the lower edge of its band, not the upper
    active: Bool[Array, " regulator"]  # it holds that edge
    rounded: Bool[Array, ""]  # those with steps have taken their final setting


class Regulation(eqx.Module):
    """All regulators as one list: taps, then shifts, then shunts."""

    layout: RegulatorLayout
    initial: Float[Array, " regulator"]
    lowest: Float[Array, " regulator"]
    highest: Float[Array, " regulator"]
    step: Float[Array, " regulator"]
    floor: Float[Array, " regulator"]
    ceiling: Float[Array, " regulator"]
    enabled: Bool[Array, " regulator"]
    levels: Float[Array, "regulator level"] | None  # the settings that blocks allow; NaN if none

    @classmethod
    def of(cls, grid: Grid, layout: RegulatorLayout, closed: Array, reference: Array) -> Self:
        """Gather the three tables. A regulator cut off from its bus is idle."""
        taps, shifts, shunts = grid.tap_regulators, grid.shift_regulators, grid.shunt_regulators
        branches = grid.branches

        def reaches(bus: np.ndarray, other: np.ndarray) -> Array:
            return (reference[bus] == reference[other]) & (reference[bus] >= 0)

        tap_end, shift_end = branches.from_bus[taps.branch], branches.from_bus[shifts.branch]
        working = (
            closed[taps.branch] & reaches(taps.bus, tap_end),
            closed[shifts.branch] & (reference[shift_end] >= 0),
            grid.shunts.in_service[shunts.shunt]
            & reaches(shunts.bus, grid.shunts.bus[shunts.shunt]),
        )
        columns = (
            settings_of(grid),
            (taps.tap_min, shifts.shift_min, shunts.b_min),
            (taps.tap_max, shifts.shift_max, shunts.b_max),
            (taps.step, shifts.step, shunts.step),
            (taps.vm_min, shifts.p_min, shunts.vm_min),
            (taps.vm_max, shifts.p_max, shunts.vm_max),
        )
        in_service = jnp.concatenate([taps.in_service, shifts.in_service, shunts.in_service])
        joined: list[Any] = [*map(jnp.concatenate, columns), in_service & jnp.concatenate(working)]
        levels, others = None, len(taps) + len(shifts)
        if len(grid.shunt_blocks):
            levels = jnp.pad(shunt_levels(grid), ((others, 0), (0, 0)), constant_values=jnp.nan)
        joined.append(levels)
        return cls(layout, *joined)

    def idle(self) -> RegulatorState:
        """The state before the first power flow."""
        nobody = jnp.zeros_like(self.enabled)
        return RegulatorState(nobody, nobody, jnp.array(False))

    def settings(self, x: Vector) -> Float[Array, " regulator"]:
        """The settings in `x`."""
        return x[self._place]

    def elements(self, state: RegulatorState) -> Elements:
        """The targets' part of the regulators' equations."""
        slope = self.layout.sign * _DROOP / jnp.maximum(self.highest - self.lowest, 1e-6)
        return self.layout.targets(slope, self._edge(state.raising) + slope * self.initial)

    def with_settings(self, given: Vector, x: Vector) -> Vector:
        """`given` with the settings of `x`, each tied to the input that it rests at, if any."""
        setting = jax.lax.stop_gradient(self.settings(x))
        for resting in (self.lowest, self.highest, self.initial):
            setting = jnp.where(setting == resting, resting, setting)
        return given.at[self._place].set(setting)

    def freeing(self, held: Held, active: Bool[Array, " regulator"]) -> Held:
        """`held` with the settings of these regulators as unknowns."""
        return held.at[self._place].set(~active)

    def adjust(
        self,
        equations: AbstractEquations,
        root: Root,
        held: Held,
        state: RegulatorState,
        pinned: Bool[Array, " bus"],
        tolerance: Array,
    ) -> tuple[Vector, RegulatorState, Bool[Array, ""]]:
        """New settings after a power flow, the new state, and whether all had settled.

        `pinned` marks the buses whose voltage a unit holds, and which no regulator can move.
        """
        sign, setting = self.layout.sign, self.settings(root.x)
        quantity = root.residual[self._place] + self._edge(state.raising)
        moved = sign * (setting - self.initial)
        raising = jnp.where(moved == 0, quantity < self.floor, moved > 0)
        lowering = jnp.where(moved == 0, quantity > self.ceiling, moved < 0)
        error = quantity - self._edge(raising)
        # A regulator that has moved one way goes back no further than where it began.
        upward = raising == (sign > 0)
        low = jnp.where(upward, self.initial, jnp.minimum(self.lowest, self.initial))
        high = jnp.where(upward, jnp.maximum(self.highest, self.initial), self.initial)

        def can_move(change: Array) -> Array:
            return ~(((setting >= high) & (change > 0)) | ((setting <= low) & (change < 0)))

        def newton_step(active: Array) -> Array:
            free = self.freeing(held, active)
            rhs = jnp.where(free, 0, root.residual.at[self._place].set(error))
            return jnp.where(active, -self.settings(equations.inverse(root.x, free)(rhs)), 0)

        bus, node = self.layout.voltage_nodes.T
        overruled = jnp.zeros_like(held).at[node, 0].set(pinned[bus])[self._place]
        active = self.enabled & ~overruled & ~(state.rounded & self._is_discrete)
        active &= (raising | lowering) & (low < high) & can_move(-sign * error)
        # The others' moves may push one against its stop; then it must be left out of theirs.
        active &= can_move(newton_step(active))
        settled = jnp.all(~active | (jnp.abs(error) <= tolerance))
        reach = _LARGEST_MOVE * (self.highest - self.lowest)
        stepped = jnp.clip(setting + jnp.clip(newton_step(active), -reach, reach), low, high)

        discrete = self._is_discrete & (moved != 0) & ~state.rounded
        final = jnp.where(discrete, self._nearest_step(setting, upward), setting)
        x = root.x.at[self._place].set(jnp.where(settled, final, stepped))
        rounding = settled & jnp.any(discrete)
        return x, RegulatorState(raising, active, state.rounded | rounding), settled & ~rounding

    def _nearest_step(self, setting: Array, upward: Array) -> Array:
        """The step nearest to a set point, or the first one inside a band."""
        steps = (setting - self.lowest) / jnp.where(self.step > 0, self.step, 1)
        inward = jnp.where(upward, jnp.ceil(steps - 1e-9), jnp.floor(steps + 1e-9))
        steps = jnp.where(self.ceiling > self.floor, inward, jnp.round(steps))
        chosen = self.lowest + steps * self.step
        if self.levels is not None:
            ahead = (self.levels - setting[:, None]) * jnp.where(upward, 1, -1)[:, None]
            short = (self.ceiling > self.floor)[:, None] & (ahead < -1e-9)
            # A level short of the band is taken only if none reaches it.
            nearest = (jnp.abs(ahead) + _FAR * short).argmin(axis=1)
            level = self.levels[jnp.arange(len(nearest)), nearest]
            chosen = jnp.where(jnp.isnan(level), chosen, level)
        return jnp.clip(chosen, self.lowest, self.highest)

    @property
    def _is_discrete(self) -> Array:
        stepped = self.step > 0
        return stepped if self.levels is None else stepped | ~jnp.isnan(self.levels[:, 0])

    def _edge(self, raising: Array) -> Array:
        return jnp.where(raising, self.floor, self.ceiling)

    @property
    def _place(self) -> tuple[Array, Array]:
        return self.layout.node, self.layout.column
