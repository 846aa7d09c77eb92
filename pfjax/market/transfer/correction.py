"""Bringing a DC state within its limits, as a study of its own."""

import functools
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfjax.grid.model import Grid
from pfjax.grid.results import AbstractResult, Naming
from pfjax.market.transfer.limit import TOLERANCE
from pfjax.market.transfer.relief import secure
from pfjax.market.transfer.request import check_not_negative
from pfjax.market.transfer.state import State
from pfjax.numerics.tracing import unfolded
from pfjax.powerflow.dc import DCConvention

if TYPE_CHECKING:
    import pandas as pd


class OverloadCorrection(AbstractResult):
    """The moves that the rule made, in per unit. They are NaN if there is no DC flow."""

    redispatch: Float[Array, " bus"]  # the rise in generation
    shed: Float[Array, " bus"]
    flow_before: Float[Array, " branch"]
    flow: Float[Array, " branch"]
    overload: Float[Array, " branch"]  # what is left above the rating
    converged: Bool[Array, ""]  # no overload and no shortage is left
    _naming: Naming = eqx.field(static=True)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.converged.shape

    def _summary(self) -> str:
        naming, overload = self._naming, np.asarray(self.overload)
        raised = np.maximum(self.redispatch, 0).sum() * naming.base_mva
        lines = [
            f"Overload correction of {naming.name}: {'secure' if self.converged else 'not secure'}",
            f"  Generation raised  {raised:,.2f} MW",
            f"  Load shed          {np.sum(np.asarray(self.shed)) * naming.base_mva:,.2f} MW",
        ]
        if (overload > 0).any():
            lines.append(
                f"  Branch {naming.branch(int(overload.argmax()))} is still "
                f"{overload.max() * naming.base_mva:,.4g} MW above its rating"
            )
        return "\n".join(lines)

    def _tables(self) -> dict[str, "pd.DataFrame"]:
        def table(elements: str, *names: str) -> "pd.DataFrame":
            base = self._naming.base_mva
            columns = {f"{name}_mw": np.asarray(getattr(self, name)) * base for name in names}
            return self._naming.table(elements, **columns)

        return {
            "buses": table("buses", "redispatch", "shed"),
            "branches": table("branches", "flow_before", "flow", "overload"),
        }


def correct_overloads(
    grid: Grid, *, max_steps: int = 100, convention: DCConvention = DCConvention.TEXTBOOK
) -> OverloadCorrection:
    """Clear DC overloads by moving pairs of units, and then by shedding load.

    Each step takes the largest overload, and the two buses with room whose distribution factors
    on it differ most. This rule ignores cost, and can fail where an optimal power flow would not.
    Works under `jit`, `vmap` and `grad`. `max_steps`, for each stage, is a plain integer.
    """
    check_not_negative(max_steps=max_steps)
    return _correct(grid, int(max_steps), DCConvention(convention))


@functools.partial(jax.jit, static_argnames=("max_steps", "convention"))
def _correct(grid: Grid, max_steps: int, convention: DCConvention) -> OverloadCorrection:
    before = State.of(unfolded(grid), convention)
    after, generation, shed = secure(before, max_steps)
    overload, ok = jnp.where(after.excess > TOLERANCE, after.excess, 0), before.network.ok
    values = {"redispatch": generation, "shed": shed, "overload": overload}
    values |= {"flow_before": before.flow, "flow": after.flow}
    return OverloadCorrection(
        **{name: jnp.where(ok, each, jnp.nan) for name, each in values.items()},
        converged=ok & ~overload.any() & (after.up.min() >= -TOLERANCE),
        _naming=Naming.of(grid),
    )
