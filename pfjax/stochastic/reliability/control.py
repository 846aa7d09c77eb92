"""The shortage of generation alone as a control variate. The outage table gives its exact mean."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.stochastic.reliability import capacity_table as tables
from pfjax.stochastic.reliability.system import Draws, System, summed


class Control(NamedTuple):
    """Outages are rounded to the table's steps, so that its means are exact for any sizes."""

    lost: Float[Any, "generator level"]
    installed: Float[Any, ""]
    bus_shares: Float[Any, " bus"]
    mean: tables.Shortage

    @classmethod
    def of(cls, system: System) -> Self:
        """The control of this system."""
        units, levels = len(system.capacity), system.levels
        lost = system.capacity[:, None] * levels.share_lost[:units]
        step = tables.natural_step(lost)
        steps, rates = np.round(lost / step), np.nan_to_num(levels.net_rate[:units])
        size, installed = tables.table_size(steps), system.capacity.sum()
        table = tables.capacity_table(steps, levels.probability[:units], rates, step, size)
        short = tables.shortage(table, installed - system.load_totals, system.threshold)
        mean = tables.Shortage(*(np.asarray(each) @ system.load.probability for each in short))
        loads = np.bincount(system.grid.loads.bus, system.loads, len(system.grid.buses))
        loads = loads[system.load_buses].clip(0)
        return cls(steps * step, installed, loads / (loads.sum() or 1), mean)

    def deviations(
        self, system: System, draws: Draws, rate: Array, weight: Array | float
    ) -> dict[str, Array]:
        """For each outcome that it resembles, a quantity whose mean is 0."""
        available = self.installed - summed(self.lost, draws.level[:, : len(self.lost)])
        short = system.load_totals[draws.load] - available
        counted = weight * (short > system.threshold)
        loss, shed = counted - self.mean.probability, counted * short - self.mean.mean
        return {
            "loss": loss,
            "shed": shed,
            "onset": counted * rate - self.mean.frequency,
            "bus_loss": jnp.outer(loss, self.bus_shares > 0),
            "bus_shed": jnp.outer(shed, self.bus_shares),
        }
