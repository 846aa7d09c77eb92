"""Statistics of power-flow outputs as tables, by users' ids and in their units."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pfjax.grid.results import Naming
from pfjax.stochastic.runner import Statistic

if TYPE_CHECKING:
    import pandas as pd

NO_RATINGS = "No branch has a rating, so none can be overloaded: no flow was checked."
_LISTED = 3
_SHARES = (0.01, 0.05, 0.5, 0.95, 0.99)
# Each output's table and unit. Any other output goes, as it is, in the table "system".
_PLACES = {
    "vm": ("buses", "pu"),
    "va": ("buses", "deg"),
    "low_voltage": ("buses", ""),
    "high_voltage": ("buses", ""),
    "p_from": ("branches", "mw"),
    "q_from": ("branches", "mvar"),
    "p_to": ("branches", "mw"),
    "q_to": ("branches", "mvar"),
    "loading": ("branches", "percent"),
    "overload": ("branches", ""),
    "generator_p": ("generators", "mw"),
    "generator_q": ("generators", "mvar"),
    "losses": ("system", "mw"),
    "lost_load": ("system", "mw"),
    "lost_generation": ("system", "mw"),
}


def tables_of(naming: Naming, columns: dict[str, dict[str, Any]]) -> dict[str, "pd.DataFrame"]:
    """From {output: {statistic: values}}, tables with columns such as `vm_mean_pu`."""
    import pandas as pd

    factors = {"deg": 180 / np.pi, "percent": 100, "mw": naming.base_mva, "mvar": naming.base_mva}
    elements: dict[str, dict[str, Any]] = {}
    system = {}
    for name in sorted(columns, key=[*_PLACES, *columns].index):
        table, unit = _PLACES.get(name, ("system", ""))
        own = {kind: np.asarray(each) for kind, each in columns[name].items()}
        flags = {kind: own.pop(kind) for kind in list(own) if own[kind].dtype == bool}
        own = {kind: each * factors[unit] for kind, each in own.items()} if unit in factors else own
        suffix, shape = f"_{unit}" * bool(unit), next(iter(own.values())).shape
        if table != "system" and shape == getattr(naming, table)["name"].shape:
            elements.setdefault(table, {}).update(
                {f"{name}_{k}{suffix}": v for k, v in own.items()}
                | {f"{name}_{k}": v for k, v in flags.items()}
            )
            continue
        for index in np.ndindex(shape):
            label = name + suffix + "".join(f"[{i}]" for i in index)
            system[label] = {kind: each[index] for kind, each in (own | flags).items()}
    tables = {table: naming.table(table, **own) for table, own in elements.items()}
    if system:
        tables["system"] = pd.DataFrame.from_dict(system, orient="index").rename_axis("quantity")
    return tables


def run_table(samples: Any, failed: Any, **more: Any) -> "pd.DataFrame":
    """One row that tells a reader of the other tables how many samples had no solution."""
    import pandas as pd

    return pd.DataFrame([{"samples": int(samples), "failed": int(failed), **more}]).set_index(
        "samples"
    )


def spread_of(statistic: Statistic) -> dict[str, np.ndarray]:
    """The columns that say how a quantity is spread."""
    found = {"std": statistic.std, "min": statistic.min}
    if statistic.histogram is not None:
        found |= {
            f"p{100 * s:02.0f}": q
            for s, q in zip(_SHARES, statistic.quantile(_SHARES), strict=True)
        }
    return found | {"max": statistic.max}


def likeliest(probabilities: np.ndarray, above: float = 0.0) -> list[int]:
    """The positions of the few largest probabilities, for a summary."""
    order = np.argsort(-probabilities, kind="stable")[:_LISTED]
    return order[probabilities[order] > above].tolist()
