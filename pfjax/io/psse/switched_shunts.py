"""The switched shunts of a RAW file: each one's setting, its blocks and its regulator."""

import itertools

import numpy as np

from pfjax.grid.origin import Topic
from pfjax.io.draft import Draft, find
from pfjax.io.psse.equipment import buses_of
from pfjax.io.psse.sections import RawFile
from pfjax.io.records import Records
from pfjax.io.remarks import listing
from pfjax.io.untidy import in_order

Blocks = list[tuple[int, float]]  # the steps of each, and the Mvar of a step

_MOST_STEPS = 1000  # PSS/E allows 9 in a block, and some other programs more
_MOST_SETTINGS = 200


def add_switched_shunts(raw: RawFile, draft: Draft) -> None:
    records, ids, base = raw["switched shunt"], draft["buses"]["id"], draft.base_mva
    bus, in_service = buses_of(draft, records), records.status()
    b, name = records.number("BINIT", 0) / base, records.text("ID", "1")
    shunt = draft.add("shunts", records, bus=bus, name=name, b=b, in_service=in_service)

    steps, size = _blocks(records)
    mode, remote = records.whole("MODSW", 1), records.whole("SWREG", 0)
    target = np.where(remote == 0, bus, find(ids, remote))
    regulates = np.isin(mode, (1, 2)) & steps.any(1) & (target >= 0)
    low, high = in_order(records, ("VSWLO", 1), ("VSWHI", 1), regulates & in_service)
    draft.add(
        "shunt_regulators",
        records,
        regulates,
        shunt=shunt,
        bus=target,
        vm_min=low,
        vm_max=high,
        b_min=(steps * size / base).clip(max=0).sum(1),
        b_max=(steps * size / base).clip(min=0).sum(1),
        step=np.where(mode == 1, np.where(steps > 0, np.abs(size), np.inf).min(1) / base, 0),
        in_service=in_service,
    )
    _add_blocks(draft, records, shunt, steps * (mode != 2)[:, None], size, regulates)
    if (fixed := in_service & (mode != 0) & steps.any(1) & ~regulates).any():
        draft.source.omit(
            f"The switched shunt at bus {listing(ids[bus[fixed]])} stays at BINIT: it follows "
            "another device (MODSW 3 to 6), or the bus that it controls is missing.",
            Topic.REGULATORS,
        )


def _blocks(records: Records) -> tuple[np.ndarray, np.ndarray]:
    """The steps of each (shunt, block) that is in service, and the Mvar of a step."""
    steps = np.stack([records.whole(f"N{n}", 0) for n in range(1, 9)], 1)
    size = np.stack([records.number(f"B{n}", 0) for n in range(1, 9)], 1)
    available = np.stack([records.number(f"S{n}", 1) != 0 for n in range(1, 9)], 1)
    steps *= np.logical_and.accumulate((steps != 0) & (size != 0), 1) & available
    faulty = ((steps < 0) | (steps > _MOST_STEPS)).any(1)
    records.refuse(faulty, f"a block needs from 0 to {_MOST_STEPS} steps. Correct N1 to N8.")
    return steps, size


def _add_blocks(
    draft: Draft,
    records: Records,
    shunt: np.ndarray,
    steps: np.ndarray,
    size: np.ndarray,
    regulates: np.ndarray,
) -> None:
    any_order = regulates & (records.whole("ADJM", 0) == 1) & ((steps > 0).sum(1) > 1)
    rows: list[tuple[int, int, float]] = []
    too_many = []
    for row in np.flatnonzero(steps.any(1)).tolist():
        pairs = zip(steps[row].tolist(), size[row].tolist(), strict=True)
        blocks = [pair for pair in pairs if pair[0]]
        if any_order[row]:
            if not (combined := _every_combination(blocks)):
                too_many.append(records.lines[row])
            blocks = combined or blocks
        rows += [(row, *block) for block in blocks]
    if rows:
        owner, counts, mvar = map(np.array, zip(*rows, strict=True))
        columns = {"shunt": shunt[owner], "steps": counts, "b": mvar / draft.base_mva}
        draft.add("shunt_blocks", records.take(owner), **columns)
    if too_many:
        draft.source.omit(
            f"The switched shunt in line {listing(too_many)} has over {_MOST_SETTINGS} "
            "combinations of blocks (ADJM = 1), so its blocks switch in their order.",
            Topic.REGULATORS,
        )


def _every_combination(blocks: Blocks) -> Blocks:
    """Blocks that, switched in order, give every sum of these. Empty if the sums are too many."""
    sums = np.zeros(1)
    for count, mvar in blocks:
        sums = np.unique(np.add.outer(sums, mvar * np.arange(count + 1)).round(9))
        if len(sums) > _MOST_SETTINGS:
            return []
    gaps = np.append(np.diff(sums[sums <= 0][::-1]), np.diff(sums[sums >= 0])).round(9)
    return [(len([*equal]), gap) for gap, equal in itertools.groupby(gaps.tolist())]
