"""The ratings of a pandapower network's branches, as columns of `Branches`.

A rating is the current at which `loading_percent` reaches `max_loading_percent`.
"""

from typing import Any

import numpy as np

from pfjax.grid.origin import Topic
from pfjax.io.draft import Draft, rating
from pfjax.io.pandapower.elements import Elements

_LIMIT, _LIMIT_AFTER_OUTAGE = "max_loading_percent", "max_loading_percent_nminus1"


def of_branches(draft: Draft, rows: Elements, ends: list[np.ndarray]) -> dict[str, Any]:
    """Of lines, two-winding transformers and impedances."""
    kv = [draft["buses"]["base_kv"][end] for end in ends]
    if rows.kind == "line":
        mva, rated_kv = np.sqrt(3) * kv[0] * rows.number("max_i_ka", 0), [kv[0], kv[0]]
    elif rows.kind == "trafo":
        mva, rated_kv = rows.number("sn_mva"), [rows.number("vn_hv_kv"), rows.number("vn_lv_kv")]
    else:
        mva, rated_kv = rows.number("sn_mva"), kv
    mva = mva * rows.number("df", 1) * rows.number("parallel", 1)
    return _columns(draft, rows, mva, np.divide(rated_kv, kv))


def of_windings(draft: Draft, rows: Elements, side: str, bus: np.ndarray) -> dict[str, Any]:
    """Of one winding of each three-winding transformer, which is metered at its terminal."""
    scale = rows.number(f"vn_{side}_kv") / draft["buses"]["base_kv"][bus]
    scales = (scale, 0.0) if side == "hv" else (0.0, scale)
    return _columns(draft, rows, rows.number(f"sn_{side}_mva"), scales)


def of_switches(draft: Draft, switches: Elements, kv: np.ndarray) -> dict[str, Any]:
    """Of switches between buses."""
    ka, joins_buses = switches.number("in_ka", 0), switches.text("et") == "b"
    rated = (ka > 0) & switches.flag("closed")
    switches.omit(
        rated & joins_buses, "An OPF keeps {} within its in_ka. runopp does not.", Topic.DISPATCH
    )
    switches.omit(
        rated & ~joins_buses,
        "The in_ka of {} is not checked. Only the rating of its line or transformer is.",
        Topic.RATINGS,
    )
    return {"rating": rating(np.sqrt(3) * kv * ka, draft.base_mva), "rated_by_current": True}


def _columns(draft: Draft, rows: Elements, mva: np.ndarray, scales: Any) -> dict[str, Any]:
    by_power = rows.net.get("user_pf_options", {}).get("trafo_loading") == "power"
    return {
        "rating": rating(mva * rows.number(_LIMIT, 100) / 100, draft.base_mva),
        "rating_emergency": rating(mva * rows.number(_LIMIT_AFTER_OUTAGE, 0) / 100, draft.base_mva),
        "rated_by_current": not (by_power and rows.kind.startswith("trafo")),
        "current_scale_from": scales[0],
        "current_scale_to": scales[1],
    }


def remark_on(rows: Elements) -> None:
    """Tell where one rating cannot be both pandapower's full loading and its limit."""
    if rows.kind == "impedance":
        return
    limit = rows.number(_LIMIT, 100)
    rows.omit(
        np.isnan(rows.number(_LIMIT, np.nan)),
        f"An OPF loads {{}} to 100 % at most. Without {_LIMIT}, runopp sets no limit.",
        Topic.DISPATCH,
    )
    rows.omit(
        rows.number(_LIMIT_AFTER_OUTAGE, limit) != limit,
        f"The {_LIMIT_AFTER_OUTAGE} of {{}} is its emergency rating. Contingency analysis checks "
        f"{_LIMIT}.",
        Topic.OUTAGES,
    )
    rows.omit(
        limit != 100,
        f"The loading of {{}} is shown as a share of its {_LIMIT}.",
        Topic.NONE,
    )
