"""MATPOWER's two ways to tie a generator's Mvar to its MW, as capability curves and back.

Columns PC1 to QC2MAX give two sloped limits. A dispatchable load, which has PMIN < 0 = PMAX,
keeps the power factor of PMIN and its one nonzero Mvar limit: its curve is a line.
"""

from collections.abc import Mapping

import numpy as np

from pfjax.grid import CapabilityCurves, Grid
from pfjax.grid.origin import Topic
from pfjax.io.remarks import listing
from pfjax.io.source import Source

Columns = Mapping[str, np.ndarray]

POINTS = (("PC1", "QC1MIN", "QC1MAX"), ("PC2", "QC2MIN", "QC2MAX"))


def is_load(column: Columns) -> np.ndarray:
    return (column["PMIN"] < 0) & (column["PMAX"] == 0)


def _load_lines(column: Columns) -> tuple[np.ndarray, np.ndarray]:
    """The running loads that keep a power factor, and each unit's (point, column) if it did."""
    low, high = column["QMIN"], column["QMAX"]
    points = np.zeros((len(low), 2, 3))
    q = np.where(low == 0, high, low)
    points[:, 0] = np.stack([column["PMIN"], q, q], axis=1)
    keeps = is_load(column) & (column["GEN_STATUS"] > 0) & ((low == 0) != (high == 0))
    return keeps & np.isfinite(points).all((1, 2)), points


def to_curves(
    column: Columns, base_mva: float, source: Source
) -> tuple[CapabilityCurves, np.ndarray]:
    """The curves, and which units' columns PC1 to QC2MAX they hold."""
    points = np.array([[column[name] for name in point] for point in POINTS]).transpose(2, 0, 1)
    given = points[:, :, 0].any(1)
    points = np.where((points[:, 0, 0] > points[:, 1, 0])[:, None, None], points[:, ::-1], points)
    width = points[..., 2] - points[..., 1]
    by_factor, lines = _load_lines(column)
    sound = np.isfinite(points).all((1, 2)) & (points[:, 0, 0] < points[:, 1, 0])
    sloped = given & sound & (width > 0).any(1) & ~by_factor
    # The two limits may cross before a point, which then moves to where they meet.
    for row, end in np.argwhere(sloped[:, None] & (width < 0)):
        share = width[row, end] / (width[row, end] - width[row, 1 - end])
        points[row, end] += share * (points[row, 1 - end] - points[row, end])
        points[row, end, 2] = points[row, end, 1]
    is_fixed = (column["QMIN"] == column["QMAX"]) & (column["QMIN"] == points[..., 1:].T).all(
        (0, 1)
    )
    if len(rows := np.flatnonzero(given & ~sloped & ~is_fixed & (column["GEN_STATUS"] > 0)) + 1):
        source.omit(
            f"The capability curve of generator {listing(rows)} is left out. It needs PC1 below "
            "PC2, room between its Mvar limits, and a unit that is no dispatchable load.",
            Topic.DISPATCH | Topic.REACTIVE_LIMITS,
        )
    if len(rows := np.flatnonzero(by_factor) + 1):
        source.note(f"Generator {listing(rows)} is a dispatchable load of constant power factor.")
    units = np.flatnonzero(sloped | by_factor)
    p, low, high = np.where(by_factor[:, None, None], lines, points)[units].reshape(-1, 3).T
    curves = {"p": p / base_mva, "q_min": low / base_mva, "q_max": high / base_mva}
    return CapabilityCurves(generator=np.repeat(units, 2), **curves), sloped


def from_curves(grid: Grid, column: Columns, lost: list[str]) -> dict[str, np.ndarray]:
    """Columns PC1 to QC2MAX in per unit, to go with these other columns of `gen`, in MW."""
    curves, size = grid.capability_curves, len(grid.generators)
    table = np.stack([curves.p, curves.q_min, curves.q_max], axis=1)
    counts = np.bincount(curves.generator, minlength=size)
    order, curved = np.argsort(curves.generator, kind="stable"), counts > 0
    points, last = np.zeros((size, 2, 3)), np.cumsum(counts) - 1
    points[curved] = table[order[np.stack([last - counts + 1, last], axis=1)[curved]]]
    by_factor, lines = _load_lines(column)
    is_line = (points[..., 1] == points[..., 2]).all(1)
    implied = by_factor & np.isclose(points * grid.base_mva, lines).all((1, 2))
    for what, which in {
        "Capability curves keep only their first and last points": (counts > 2) & ~is_line,
        "Capability curves with no room between their limits are left out": (
            curved & is_line & ~implied
        ),
        "Units that only draw power become loads of constant power factor": by_factor & ~implied,
    }.items():
        if which.any():
            lost.append(f"{what} ({which.sum()}).")
    points[is_line | by_factor] = 0
    return {name: points[:, at, n] for at in (0, 1) for n, name in enumerate(POINTS[at])}
