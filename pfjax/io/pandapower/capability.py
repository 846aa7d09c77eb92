"""The reactive capability curves of a pandapower network's `gen` and `sgen`."""

import numpy as np

from pfjax.grid.origin import Topic
from pfjax.io.draft import Draft
from pfjax.io.pandapower.elements import Elements, Repeated


def add_curves(draft: Draft, rows: Elements, units: np.ndarray) -> None:
    """Add the curve of each of these generators that has one. It replaces the Mvar limits."""
    curved = rows.flag("reactive_capability_curve", False) & (units >= 0)
    if not curved.any():
        return
    table = Elements(draft.source, rows.net, "q_capability_curve_table")
    owner = table.number("id_q_capability_curve")
    wanted = rows.number("id_q_capability_characteristic", np.nan)
    points = np.transpose([table.number(name) for name in ("p_mw", "q_min_mvar", "q_max_mvar")])
    known, columns = np.isin(wanted, owner), draft["generators"]
    rows.omit(
        curved & ~known,
        "The capability curve of {} is not in q_capability_curve_table, so its fixed limits hold.",
        Topic.REACTIVE_LIMITS | Topic.DISPATCH,
    )
    for row in np.flatnonzero(curved & known).tolist():
        unit, curve = units[row], points[owner == wanted[row]] / draft.base_mva
        reach = [columns[name][unit] for name in ("p", "p_min", "p_max")]
        p, low, high = _level_beyond(curve[np.argsort(curve[:, 0])], min(reach), max(reach)).T
        place = Repeated(rows, row, len(p))
        draft.add("capability_curves", place, generator=unit, p=p, q_min=low, q_max=high)
        columns["q_min"][unit], columns["q_max"][unit] = low.min(), high.max()
    rows.omit(
        curved & known & rows.flag("controllable"),
        "An OPF follows the capability curve of {}. runopp reads it at the stored p_mw alone.",
        Topic.DISPATCH,
    )


def _level_beyond(curve: np.ndarray, least: float, most: float) -> np.ndarray:
    """pandapower's curves are level beyond their ends, where ours would keep their slope."""
    step = np.array([1.0, 0, 0])
    before = [curve[0] - step] if least < curve[0, 0] or len(curve) == 1 else []
    after = [curve[-1] + step] if most > curve[-1, 0] else []
    return np.vstack([*before, curve, *after])
