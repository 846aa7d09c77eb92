"""Reducing the nodes and switches of substations to buses.

The nodes of a bus that closed switches join are one section. If a bus has several sections with
equipment, one keeps its number and each other becomes a new bus. This rewrites the records, so
that the rest of the reader sees a bus-branch case.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pfjax.grid import BusKind
from pfjax.io.psse.sections import RawFile
from pfjax.io.records import Records
from pfjax.io.remarks import listing

Terminal = tuple[str, int, tuple[int, ...], str]  # type, bus, the other buses, id
Field = tuple[Records, int, str]

# By kind of record: the terminal type, the fields that name buses, and the field with the id.
_EQUIPMENT = {
    "load": ("L", "I", "ID"),
    "fixed shunt": ("F", "I", "ID"),
    "generator": ("M", "I", "ID"),
    "switched shunt": ("S", "I", "ID"),
    "induction machine": ("I", "I", "ID"),
    "branch": ("B", "IJ", "CKT"),
    "switching device": ("B", "IJ", "CKT"),
    "transformer": ("B", "IJK", "CKT"),
}
_CONVERTERS = {
    "two-terminal converter": ("D", "two-terminal DC"),
    "VSC converter": ("V", "VSC DC"),
    "multi-terminal converter": ("N", "multi-terminal DC"),
}
_OTHER_BUSES = {"B": 1, "2": 1, "3": 2}
_REGULATED = {"generator": "IREG", "switched shunt": "SWREG", "FACTS": "FCREG"}


def reduce_to_buses(raw: RawFile) -> None:
    nodes = raw["substation node"]
    if not len(nodes):
        return
    keys = zip(raw.parents[nodes.kind], nodes.whole("NI").tolist(), strict=True)
    index = {key: row for row, key in enumerate(keys)}

    def node_rows(records: Records, name: str) -> np.ndarray:
        numbers = records.whole(name).tolist()
        keys = zip(raw.parents.get(records.kind, ()), numbers, strict=True)
        rows = np.array([index.get(key, -1) for key in keys], int)
        records.refuse(rows < 0, "the substation has no node {}. Add it.", numbers)
        return rows

    switches, node_bus, live = raw["substation switch"], nodes.whole("I"), nodes.status()
    start, end = node_rows(switches, "NI"), node_rows(switches, "NJ")
    closed = (switches.whole("STAT", 1) != 0) & live[start] & live[end]
    inside = closed & (node_bus[start] == node_bus[end])
    links = coo_array((np.ones(inside.sum()), (start[inside], end[inside])), (len(nodes),) * 2)
    section = connected_components(links, directed=False)[1]

    terminals = raw["substation terminal"]
    held: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for row, node in enumerate(node_rows(terminals, "NI")):
        held[node_bus[node]][section[node]].append(row)
    renumbered = _split_buses(raw, held)
    for row in np.flatnonzero(closed & ~inside).tolist():
        ends = (renumbered.get(section[node], node_bus[node]) for node in (start[row], end[row]))
        raw["switching device"].append([*map(str, ends), "1", "0"], switches.lines[row])
    raw.source.note(
        f"The nodes and switches of substations ({len(raw['substation'])}) are reduced to buses."
    )


def _split_buses(raw: RawFile, held: dict[int, dict[int, list[int]]]) -> dict[int, int]:
    """Move equipment to new buses, and return the new number of each section that has one."""
    split = {bus: sections for bus, sections in held.items() if len(sections) > 1}
    if not split:
        return {}
    buses, records = raw["bus"], raw["substation terminal"]
    terminals, fields = list(_terminals(records)), dict(_connections(raw))
    row_of = {bus: row for row, bus in enumerate(buses.whole("I").tolist())}
    kinds, running = buses.whole("IDE", 1), raw["generator"].status()
    last = max(row_of, default=0)

    def generates(rows: list[int]) -> bool:
        machines = (terminals[row] for row in rows if terminals[row][0] == "M")
        return any(running[fields[machine][1]] for machine in machines if machine in fields)

    renumbered, moves = {}, []
    for bus, sections in split.items():
        if bus not in row_of:
            raise records.error(next(iter(sections.values()))[0], f"bus {bus} is missing. Add it.")
        kind = kinds[row_of[bus]]
        rank = {s: (kind == BusKind.SLACK and generates(r), len(r)) for s, r in sections.items()}
        main = max(rank, key=rank.__getitem__)
        for section, rows in sections.items():
            if section == main:
                continue
            renumbered[section] = last = last + 1
            buses.append(buses.row(row_of[bus]), buses.lines[row_of[bus]])
            _put((buses, -1, "I"), last)
            if kind in (BusKind.PV, BusKind.SLACK):
                _put((buses, -1, "IDE"), BusKind.PV if generates(rows) else BusKind.PQ)
            for row in rows:
                if terminals[row] not in fields:
                    raise records.error(row, "no equipment has this terminal. Add or remove it.")
                _move(fields[terminals[row]], bus, last)
            moves.append(f"{last} from {bus}")
    raw.source.warn(
        f"Open switches in substations split off new buses: {listing(moves)}. A remote control "
        "keeps to the bus's old number, whichever node it names."
    )
    return renumbered


def _put(field: Field, number: int) -> None:
    records, row, name = field
    records.put(row, name, str(int(number)))


def _move(field: Field, old: int, new: int) -> None:
    records, row, _ = field
    _put(field, new)
    regulated = _REGULATED.get(records.kind)
    if regulated and records.take([row]).whole(regulated, 0).item() == old:
        _put((records, row, regulated), 0)


def _terminals(records: Records) -> Iterator[Terminal]:
    ids = [records.text(f"ID{n}", "1") for n in (1, 2, 3)]
    for row, (bus, kind) in enumerate(zip(records.whole("I"), records.text("TYPE"), strict=True)):
        count = _OTHER_BUSES.get(kind, 0)
        others = sorted(records.take([row]).whole(f"ID{n + 1}").item() for n in range(count))
        yield "B" if count else kind, bus, tuple(others), ids[count][row]


def _connections(raw: RawFile) -> Iterator[tuple[Terminal, Field]]:
    """Each terminal that the equipment has, and the field that holds its bus."""
    for kind, (letter, names, id_name) in _EQUIPMENT.items():
        records = raw[kind]
        ends = np.abs([records.whole(name, 0) for name in names]).T.tolist()
        for row, (buses, name) in enumerate(zip(ends, records.text(id_name, "1"), strict=True)):
            for field, bus in zip(names, buses, strict=True):
                others = tuple(sorted(other for other in buses if other not in (0, bus)))
                yield (letter, bus, others, name), (records, row, field)
    for kind, (letter, parent) in _CONVERTERS.items():
        line_names = raw[parent].text("NAME")
        for row, bus in enumerate(raw[kind].whole("IBUS")):
            yield (letter, bus, (), line_names[raw.parents[kind][row]]), (raw[kind], row, "IBUS")
    facts = raw["FACTS"]
    for field in "IJ":
        for row, (bus, name) in enumerate(
            zip(facts.whole(field, 0), facts.text("NAME"), strict=True)
        ):
            yield ("A", bus, (), name), (facts, row, field)
