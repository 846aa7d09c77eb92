"""The result of an AC contingency analysis."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pfjax.grid.results import AbstractResult
from pfjax.powerflow.solution import PowerFlowSolution, PowerFlowStatus
from pfjax.security.outages import Outages

if TYPE_CHECKING:
    import pandas as pd

_LISTED = 10


class Contingencies(AbstractResult):
    """What each outage leads to, on the buses that keep a source. NaN or -1 if it is unsolved.

    `severity` sums each flow's share above its rating, and each voltage's excess over 0.1 pu.
    """

    outages: Outages
    status: Int[Array, " outage"]  # a PowerFlowStatus; ISLANDED whenever the grid splits
    converged: Bool[Array, " outage"]  # the part that keeps a source is solved
    vm_min: Float[Array, " outage"]
    vm_min_bus: Int[Array, " outage"]
    vm_max: Float[Array, " outage"]
    vm_max_bus: Int[Array, " outage"]
    worst_loading: Float[Array, " outage"]
    worst_branch: Int[Array, " outage"]  # -1 if nothing with a rating is loaded
    overloads: Int[Array, " outage"]  # how many
    voltage_violations: Int[Array, " outage"]
    severity: Float[Array, " outage"]
    losses: Float[Array, " outage"]
    lost_load: Float[Array, " outage"]
    lost_generation: Float[Array, " outage"]
    base: PowerFlowSolution

    @property
    def ranking(self) -> Int[Array, " outage"]:
        """The outages, worst first: the unsolved, then by severity, lost load and loading."""
        keys = self.worst_loading, self.lost_load, jnp.where(self.converged, self.severity, jnp.inf)
        return jnp.lexsort(tuple(-key for key in keys))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.base.batch_shape

    def names(self) -> list[str]:
        """Each outage in words, such as "branch 7 (4-5)"."""
        naming = self.base._naming
        at = naming.buses["id"][naming.generators["bus"]]
        lists = np.asarray(self.outages.branches), np.asarray(self.outages.generators)
        return [
            " + ".join(
                [f"branch {naming.branch(row)}" for row in branches if row >= 0]
                + [f"generator {row + 1} (bus {at[row]})" for row in units if row >= 0]
            )
            for branches, units in zip(*lists, strict=True)
        ]

    def _summary(self) -> str:
        table, naming = self._tables()["outages"], self.base._naming
        counts = ", ".join(f"{n} {word}" for word, n in table["status"].value_counts().items())
        lines = [f"Contingency analysis of {naming.name}: {counts or 'no outages'}"]
        if not self.base.converged:
            lines.append("  The base case has no solution. pfjax.explain(grid) says why.")
        if already := np.count_nonzero(np.asarray(self.base.loading) > 1):
            lines.append(f"  Branches that are overloaded before any outage: {already}")
        troubled = (table["status"] != "converged") | (table["severity"] > 1e-5)
        lines.append(
            f"  {(table['overloads'] > 0).sum()} overload a branch, "
            f"{(table['voltage_violations'] > 0).sum()} break a voltage limit, "
            f"{(table['lost_load_mw'] > 0).sum()} lose load, "
            f"{(~table['converged']).sum()} have no solution"
        )
        shown = {
            "outage": "Outage",
            "status": "Status",
            "severity": "Severity",
            "worst_loading_percent": "Loading %",
            "worst_row": "on row",
            "vm_min_pu": "Lowest pu",
            "vm_min_bus": "at bus",
            "lost_load_mw": "Lost MW",
        }
        if troubled.any():
            worst = table[troubled].head(_LISTED)[list(shown)].rename(columns=shown)
            worst = worst.astype({"on row": "string", "at bus": "string"})
            worst = worst.fillna({"on row": "-", "at bus": "-"})
            lines += ["", worst.to_string(index=False, float_format="{:.3f}".format, na_rep="-")]
        return "\n".join(lines)

    def _tables(self) -> dict[str, "pd.DataFrame"]:
        import pandas as pd

        naming, status = self.base._naming, np.asarray(self.status)

        def labelled(labels: np.ndarray, positions: Any) -> Any:
            positions = np.asarray(positions)
            return pd.arrays.IntegerArray(np.append(labels, 0)[positions], positions < 0)

        ids, rows = naming.buses["id"], 1 + np.arange(len(naming.branches["name"]))
        table = pd.DataFrame(
            {
                "outage": self.names(),
                "status": np.array([each.word for each in PowerFlowStatus])[status],
                "converged": np.asarray(self.converged),
                "severity": np.asarray(self.severity),
                "overloads": np.asarray(self.overloads),
                "worst_loading_percent": 100 * np.asarray(self.worst_loading),
                "worst_row": labelled(rows, self.worst_branch),
                "voltage_violations": np.asarray(self.voltage_violations),
                "vm_min_pu": np.asarray(self.vm_min),
                "vm_min_bus": labelled(ids, self.vm_min_bus),
                "vm_max_pu": np.asarray(self.vm_max),
                "vm_max_bus": labelled(ids, self.vm_max_bus),
                **{
                    f"{name}_mw": np.asarray(getattr(self, name)) * naming.base_mva
                    for name in ("losses", "lost_load", "lost_generation")
                },
            },
            index=pd.RangeIndex(1, len(status) + 1, name="number"),
        )
        return {"outages": table.iloc[np.asarray(self.ranking)]}
