"""MATPOWER's `gencost` rows to `Costs`, and back."""

import numpy as np

from pfjax.errors import ElementError
from pfjax.grid import Costs
from pfjax.io.matpower.columns import POLYNOMIAL, PW_LINEAR
from pfjax.io.remarks import listing
from pfjax.io.source import Source


def without_repeated_points(gencost: np.ndarray, source: Source) -> np.ndarray:
    """The table with each point of a piecewise linear cost only once."""
    gencost, changed = gencost.copy(), []
    for row in np.flatnonzero(gencost[:, 0] == PW_LINEAR).tolist():
        count, data = gencost[row, 3], gencost[row, 4:]
        if count not in range(2, len(data) // 2 + 1):
            continue
        points = data[: 2 * int(count)].reshape(-1, 2)
        points = points[np.append(True, np.diff(points, axis=0).any(1))]
        if len(points) < count:
            changed.append(row + 1)
            gencost[row, 3], data[: points.size] = len(points), points.ravel()
            if len(points) == 1:  # a constant
                gencost[row, 0], data[0] = POLYNOMIAL, points[0, 1]
    if changed:
        source.warn(f"Row {listing(changed)} of gencost repeats a point, which is read once.")
    return gencost


def to_costs(gencost: np.ndarray, base_mva: float, table: str) -> Costs:
    """One block of rows as the grid's table of that name."""
    (model, startup, shutdown, count), data = gencost[:, :4].T, gencost[:, 4:]
    piecewise = model == PW_LINEAR
    faults = {
        "a model other than 1 (piecewise linear) or 2 (polynomial)": ~piecewise
        & (model != POLYNOMIAL),
        "an NCOST that is not a count": (count < 0) | (count != np.floor(count)),
        "fewer than two points": piecewise & (count < 2),
        "fewer numbers than its NCOST calls for": count * (1 + piecewise) > data.shape[1],
    }
    for fault, rows in faults.items():
        for row in np.flatnonzero(rows)[:1].tolist():
            message = f"the cost of generator {row + 1} has {fault}. Correct its gencost row."
            raise ElementError(message, table, row)
    points, terms = np.where(piecewise, count, 0), np.where(piecewise, 0, count)
    point, power = np.arange(max(points.max(), 1)), np.arange(max(terms.max(), 1))
    has_point = point < points[:, None]
    place = terms[:, None] - 1 - power  # the file has the highest power first
    return Costs(
        points=points,
        coefficients=_gather(data, place, place >= 0) * base_mva**power,
        point_output=_gather(data, 2 * point, has_point) / base_mva,
        point_cost=_gather(data, 2 * point + 1, has_point),
        startup=startup,
        shutdown=shutdown,
    )


def _gather(data: np.ndarray, place: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    padded = np.pad(data, ((0, 0), (0, 1)))
    return np.take_along_axis(padded, np.where(wanted, place, -1).astype(int), axis=1)


def to_gencost(blocks: list[Costs], base_mva: float) -> np.ndarray:
    """The blocks one under the other, padded with zeros to one width."""
    rows = [row for costs in blocks for row in _rows(costs, base_mva)]
    width = max(map(len, rows))
    return np.array([row + [0.0] * (width - len(row)) for row in rows])


def _rows(costs: Costs, base_mva: float) -> list[list[float]]:
    coefficients = np.asarray(costs.coefficients)
    polynomials = (coefficients / base_mva ** np.arange(coefficients.shape[1]))[:, ::-1].tolist()
    outputs, prices = np.asarray(costs.point_output) * base_mva, np.asarray(costs.point_cost)
    fixed = np.column_stack([costs.startup, costs.shutdown]).tolist()
    rows = []
    for unit, points in enumerate(costs.points.tolist()):
        if points:
            pairs = np.column_stack([outputs[unit, :points], prices[unit, :points]])
            rows.append([PW_LINEAR, *fixed[unit], points, *pairs.ravel().tolist()])
        else:
            rows.append([POLYNOMIAL, *fixed[unit], len(polynomials[unit]), *polynomials[unit]])
    return rows
