"""MATPOWER's columns PC1 to QC2MAX as capability curves, and back."""

from collections.abc import Mapping

import numpy as np

from pfjax.grid import CapabilityCurves, Grid
from pfjax.grid.origin import Topic
from pfjax.io.remarks import listing
from pfjax.io.source import Source

Columns = Mapping[str, np.ndarray]

POINTS = (("PC1", "QC1MIN", "QC1MAX"), ("PC2", "QC2MIN", "QC2MAX"))


def to_curves(
    column: Columns, base_mva: float, source: Source
) -> tuple[CapabilityCurves, np.ndarray]:
    """The curves, and which units' columns PC1 to QC2MAX they hold."""
    points = np.array([[column[name] for name in point] for point in POINTS]).transpose(2, 0, 1)
    given = points[:, :, 0].any(1)
    points = np.where((points[:, 0, 0] > points[:, 1, 0])[:, None, None], points[:, ::-1], points)
    width = points[..., 2] - points[..., 1]
    sound = np.isfinite(points).all((1, 2)) & (points[:, 0, 0] < points[:, 1, 0])
    sloped = given & sound & (width > 0).any(1)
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
            "PC2, and room between its Mvar limits.",
            Topic.DISPATCH | Topic.REACTIVE_LIMITS,
        )
    units = np.flatnonzero(sloped)
    p, low, high = points[units].reshape(-1, 3).T
    curves = {"p": p / base_mva, "q_min": low / base_mva, "q_max": high / base_mva}
    return CapabilityCurves(generator=np.repeat(units, 2), **curves), sloped


def from_curves(grid: Grid, lost: list[str]) -> dict[str, np.ndarray]:
    """Columns PC1 to QC2MAX in per unit. What they cannot hold is added to `lost`."""
    curves, size = grid.capability_curves, len(grid.generators)
    table = np.stack([curves.p, curves.q_min, curves.q_max], axis=1)
    counts = np.bincount(curves.generator, minlength=size)
    order, curved = np.argsort(curves.generator, kind="stable"), counts > 0
    points, last = np.zeros((size, 2, 3)), np.cumsum(counts) - 1
    points[curved] = table[order[np.stack([last - counts + 1, last], axis=1)[curved]]]
    is_line = curved & (points[..., 1] == points[..., 2]).all(1)
    if count := ((counts > 2) & ~is_line).sum():
        lost.append(f"Capability curves keep only their first and last points ({count}).")
    if count := is_line.sum():
        lost.append(f"Capability curves with no room between their limits are left out ({count}).")
    points[is_line] = 0
    return {name: points[:, at, n] for at in (0, 1) for n, name in enumerate(POINTS[at])}
