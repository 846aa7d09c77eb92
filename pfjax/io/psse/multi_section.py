"""Multi-section lines: branches in series that switch as one."""

import itertools
from collections import defaultdict

import numpy as np

from pfjax.grid.origin import Topic
from pfjax.io.draft import Draft
from pfjax.io.psse.sections import RawFile
from pfjax.io.remarks import listing


def join_sections(raw: RawFile, draft: Draft) -> None:
    """Give the sections of each line one element number."""
    records, branches, ids = raw["multi-section line"], draft["branches"], draft["buses"]["id"]
    if not len(records):
        return
    fields = ["I", *(f"DUM{n}" for n in range(1, 10)), "J"]
    paths = np.abs([records.whole(name, 0) for name in fields]).T
    ends, element = ids[[branches["from_bus"], branches["to_bus"]]].T, branches["element"]
    between = defaultdict(list)
    for row in np.flatnonzero(np.isin(ends, paths[:, 1:-1]).any(1)).tolist():
        between[frozenset(ends[row].tolist())].append(row)
    broken, first = [], element.max(initial=0) + 1
    for number, (path, line) in enumerate(zip(paths, records.lines, strict=True), first):
        found = [between[frozenset(pair)] for pair in itertools.pairwise(path[path != 0].tolist())]
        if all(len(rows) == 1 and not element[rows[0]] for rows in found):
            element[[rows[0] for rows in found]] = number
        elif len(found) > 1:
            broken.append(line)
    if broken:
        draft.source.omit(
            f"The buses of the multi-section line in line {listing(broken)} are not joined by one "
            "branch each, so its sections fail one by one.",
            Topic.OUTAGES,
        )
