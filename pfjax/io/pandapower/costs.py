"""The costs of a pandapower network, as `runopp` takes them."""

from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from pfjax.grid.origin import Topic
from pfjax.io.draft import Draft, find
from pfjax.io.matpower.columns import POLYNOMIAL, PW_LINEAR
from pfjax.io.matpower.costs import to_costs
from pfjax.io.pandapower.elements import Elements
from pfjax.io.remarks import listing

_TERMS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
Curves = dict[str, dict[int, list[float]]]  # MATPOWER's gencost rows, by power and generator


def read_costs(net: Any, draft: Draft, units: dict[str, np.ndarray]) -> dict[str, Any]:
    """The grid's cost tables. `units` has each element's generator, or -1."""
    owners = _Owners(net, draft, units)
    polynomials, pieces = (Elements(draft.source, net, kind) for kind in ("poly_cost", "pwl_cost"))
    curves: Curves = {"p": {}, "q": {}}
    _add_polynomials(curves, polynomials, owners)
    _add_piecewise(curves, pieces, owners)
    if not len(polynomials) + len(pieces):
        for unit in np.flatnonzero(draft["generators"]["dispatchable"] | owners.counted).tolist():
            curves["p"][unit] = _polynomial(np.array([0.0, 1, 0]), owners.stored["p"][unit])
        draft.source.omit(
            "There are no costs. So, as in runopp, every MW that is generated costs 1.",
            Topic.DISPATCH,
        )
    if len(pieces):
        polynomials.omit(
            polynomials.number("cp0_eur", 0) != 0,
            "The cp0_eur of {} counts. runopp leaves it out where there is a pwl_cost.",
            Topic.DISPATCH,
        )
    costs = {}
    for table, given in zip(("costs", "reactive_costs"), curves.values(), strict=True):
        if given or table == "costs":
            width = max(map(len, given.values()), default=5)
            gencost = np.zeros((len(draft["generators"]["bus"]), width))
            gencost[:, 0] = POLYNOMIAL
            for unit, curve in given.items():
                gencost[unit, : len(curve)] = curve
            costs[table] = to_costs(gencost, draft.base_mva, table)
    return costs


class _Owners:
    """The generators that costs belong to."""

    def __init__(self, net: Any, draft: Draft, units: dict[str, np.ndarray]) -> None:
        self.tables = {kind: Elements(draft.source, net, kind) for kind in units}
        self.units, size = units, len(draft["generators"]["bus"])
        self.counted = np.isin(np.arange(size), np.concatenate([*units.values()]))
        # A load's generator gives only the change, and the cost is of the whole.
        free, stored = units["load"] >= 0, np.zeros(size, complex)
        stored[units["load"][free]] = self.tables["load"].injection(draft)[free] * draft.base_mva
        self.stored = {"p": stored.real, "q": stored.imag}

    def of(self, costs: Elements) -> tuple[np.ndarray, np.ndarray]:
        """Each cost's generator, or -1, and its sign, which runopp turns for a consumer."""
        kinds, elements = costs.text("et"), costs.number("element")
        unit, sign = np.full(len(costs), -1), np.ones(len(costs))
        for kind, rows in self.tables.items():
            own = kinds == kind
            unit[own] = np.append(self.units[kind], -1)[find(rows.index, elements[own])]
            sign[own] = -1 if rows.consumes else 1
        if others := [
            f"{k} {e:g}" for k, e in zip(kinds[unit < 0], elements[unit < 0], strict=True)
        ]:
            costs.source.omit(
                f"The costs of {listing(others)} are left out: they are not dispatched.",
                Topic.DISPATCH,
            )
        return unit, sign


def _polynomial(terms: np.ndarray, stored: float) -> list[float]:
    if stored:
        shifted = Polynomial(terms)(Polynomial([stored, 1])).coef
        terms = np.pad(shifted, (0, len(terms) - len(shifted)))
    return [POLYNOMIAL, 0, 0, len(terms), *terms[::-1]]


def _keep(curves: dict[int, list[float]], unit: int, curve: Any, rows: Elements, row: int) -> None:
    if curves.setdefault(unit, curve) is not curve:
        raise rows.error(row, "its element has a cost already. Remove one of the two.")


def _add_polynomials(curves: Curves, rows: Elements, owners: _Owners) -> None:
    units, sign = owners.of(rows)
    for power, names in _TERMS.items():
        terms = np.transpose([rows.number(name, 0) * sign for name in names])
        for row in np.flatnonzero((units >= 0) & terms.any(axis=1)).tolist():
            curve = _polynomial(terms[row], owners.stored[power][units[row]])
            _keep(curves[power], units[row], curve, rows, row)
        rows.omit(
            (sign < 0) & (units >= 0) & terms[:, ::2].any(axis=1),
            f"As in runopp, {names[0]} and {names[2]} of {{}} count with the opposite sign, "
            "as they are of a load or storage.",
            Topic.DISPATCH,
        )


def _add_piecewise(curves: Curves, rows: Elements, owners: _Owners) -> None:
    units, sign = owners.of(rows)
    powers, bent = np.where(rows.text("power_type") == "q", "q", "p"), np.zeros(len(rows), bool)
    for row in np.flatnonzero(units >= 0).tolist():
        outputs, prices = _points(rows, row)
        points = [outputs - owners.stored[powers[row]][units[row]], prices * sign[row]]
        curve = [PW_LINEAR, 0, 0, len(outputs), *np.column_stack(points).ravel()]
        _keep(curves[powers[row]], units[row], curve, rows, row)
        bent[row] = len(outputs) > 2
    rows.omit(
        bent & (sign < 0),
        "As in runopp, the points of {} count what a load or storage gives, not what it draws.",
        Topic.DISPATCH,
    )


def _points(rows: Elements, row: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        low, high, slope = np.array(rows.frame["points"].iloc[row], float).reshape(-1, 3).T
        outputs = np.append(low[0], high)
    except (KeyError, IndexError, TypeError, ValueError):
        raise rows.error(row, "points must be a list of [from, to, slope]. Correct it.") from None
    if (low != outputs[:-1]).any():
        raise rows.error(row, "each segment must begin where the last one ends. Correct points.")
    return outputs, np.cumsum(np.append(low[0] * slope[0], (high - low) * slope))
