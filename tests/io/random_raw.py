"""Random networks, and each as a RAW file of any revision with any of the transformer codes.

`plain` gives the same network in the part of the format that ANDES reads as PSS/E defines it.
"""

import itertools
from types import SimpleNamespace as Item

import numpy as np

BASE = 50.0
CORRECTION = [0.8, 1.2], [0.7, 1.5]  # a table's ratios and factors


def network(seed, size=24):
    """Bus 1 is the swing bus, 2 to 5 hold voltages, and 6 has a wind farm of fixed Mvar."""
    random = np.random.default_rng(seed)
    between, chance = random.uniform, lambda share: random.random() < share
    ids = [*range(1, 7), *random.choice(range(10, 900), size - 6, replace=False).tolist()]
    net = Item(kv={bus: float(random.choice([13.8, 69, 138, 345])) for bus in ids})

    def impedance():
        return complex(between(0, 0.01), between(0.03, 0.06))

    def transformer(*buses, on=True):
        return Item(
            buses=buses,
            on=on,
            ratio=between(0.98, 1.02, len(buses)),
            degrees=between(-3, 3, len(buses)) * ([1, 0] if len(buses) == 2 else 1),
            z=[impedance() + 0.04j for _ in range(2 * len(buses) - 3)],
            y=complex(between(0, 0.002), -between(0.002, 0.01)),
            corrected=len(buses) == 2 and chance(0.3),
            opened=random.integers(3) if len(buses) == 3 and chance(0.5) else None,
        )

    def line(*buses, on=True):
        ends = between(0, 0.003, 2) + 1j * between(-0.03, 0.03, 2)
        return Item(buses=buses, on=on, z=impedance(), b=between(0, 0.03), ends=ends)

    def some(count):
        return random.choice(ids, count, replace=False).tolist()

    tree = [(bus, ids[random.integers(at)], True) for at, bus in enumerate(ids) if at]
    net.lines, net.transformers = [], [transformer(*some(3)) for _ in range(4)]
    for *ends, on in tree + [(*some(2), chance(0.7)) for _ in range(size // 2)]:
        make, into = (transformer, net.transformers) if chance(0.5) else (line, net.lines)
        into.append(make(*ends, on=on))
    net.lines.append(line(5, remote := ids[-1]))
    net.switches = [Item(buses=some(2), on=on, z=0.02j, b=0, ends=(0j, 0j)) for on in (True, False)]
    net.loads = [
        Item(bus=bus, on=chance(0.8), parts=between(0, 2, 3) + 1j * between(-0.5, 1, 3), made=0j)
        for bus in some(size // 2) + some(3)
    ]
    net.loads[0].made = complex(3, -1)
    net.shunts, net.banks = (
        [Item(bus=bus, on=chance(0.7), y=complex(g, between(-3, 3))) for bus in some(4)]
        for g in (0.2, 0)
    )
    vm = between(1, 1.02, 6)
    net.units = [
        Item(bus=bus, on=on, p=between(2, 9), vm=vm[bus], remote=remote * (bus == 5), factor=0)
        for bus, on in [*((bus, True) for bus in range(1, 6)), (2, False), (3, True)]
    ]
    factor = between(0.9, 1) * random.choice([-1, 1])
    net.units.append(Item(bus=6, on=True, p=8.0, vm=1.1, remote=0, factor=factor))
    return net


def _row(*fields):
    return ", ".join(
        str(int(field) if isinstance(field, bool | np.bool) else field) for field in fields
    )


def written(net, revision, random=None, vm=None):
    """The RAW file. With `random`, each transformer draws its own CW, CZ and CM."""
    names, has_names = (f"'{n:x}'" for n in itertools.count(1)), revision >= 34
    ratings = [0] * (12 if has_names else 3)

    def since(first, *fields):
        return fields if revision >= first else ()

    def bus(at):
        y = sum(each.y for each in net.shunts if each.bus == at and each.on)
        kind = 3 if at == 1 else 2 if any(unit.bus == at for unit in net.units) else 1
        places = (1, 1, 1) if revision > 30 else (y.real, y.imag, 1, 1)
        return _row(at, f"'B {at}'", net.kv[at], kind, *places, vm[at] if vm else 1.0, 0.0)

    def load(each):
        power, current, drawn = each.parts
        if not has_names:
            power -= each.made
        parts = power.real, power.imag, current.real, current.imag, drawn.real, -drawn.imag
        made = since(34, each.made.real, each.made.imag, 1)
        return _row(each.bus, next(names), each.on, 1, 1, *parts, 1, 1, 0, *made)

    def unit(each):
        control = each.vm, each.remote, *since(35, 0)
        machine = 80.0, 0.0, 0.3, 0.0, 0.0, 1.0, each.on, 100.0, 900.0, -900.0, *since(35, 0)
        wind = (3, each.factor) if each.factor else (0, 1.0)
        head = each.bus, next(names), each.p, 0.0, 900.0, -900.0
        return _row(*head, *control, *machine, *[1, 1.0] * 4, *wind)

    def line(each):
        series = each.z.real, each.z.imag, each.b, *since(34, "''")
        ends = [part for y in each.ends for part in (y.real, y.imag)]
        return _row(*each.buses, next(names), *series, *ratings, *ends, each.on)

    def switch(each):
        limits = ["''"] if revision >= 36 else ratings
        return _row(*each.buses, next(names), each.z.imag, *limits, each.on)

    def bank(each):
        control = 1, *since(32, 0, each.on), 1.05, 0.95, 0, *since(35, 0), 100.0, "''"
        blocks = *since(36, "''"), *since(35, 1), 2, 1.5
        mvar = each.y.imag * (each.on or revision >= 32)
        return _row(each.bus, *since(35, "'1'"), *control, mvar, *blocks)

    points = [(at, factor, *since(34, 0)) for at, factor in zip(*CORRECTION, strict=True)]
    table = [_row(7, *itertools.chain(*points), *since(34, 0, 0, 0))]
    banks = [*map(bank, net.banks)]
    shunts = [_row(s.bus, next(names), s.on, s.y.real, s.y.imag) for s in net.shunts]
    sections = [
        *since(34, ["GENERAL, THRSHZ=0.0001"]),
        map(bus, net.kv),
        map(load, net.loads),
        *since(31, shunts),
        *since(36, []),
        map(unit, net.units),
        *since(36, []),
        map(line, net.lines + net.switches * (not has_names)),
        *since(34, map(switch, net.switches)),
        (_transformer(net, each, next(names), revision, random) for each in net.transformers),
        *([], [], []),
        *[banks] * (revision == 30),
        table * any(each.corrected for each in net.transformers),
        *[[]] * 6,
        *since(31, banks),
    ]
    lines = [line for section in sections for line in (*section, "0 / end")]
    return "\n".join([_row(0, BASE, revision, 0, 0, 60.0), "Random", "network", *lines, "Q\n"])


def _transformer(net, each, circuit, revision, random):
    cw, cz, cm = random.integers(1, [4, 4, 3]) if random else (1, 1, 1)
    kv = np.array([net.kv[bus] for bus in each.buses])
    rated = kv * random.uniform(0.95, 1.05, len(kv)) if random else kv
    mva = random.uniform(20, 200, len(each.z)) if random else [BASE] * len(each.z)
    pairs = []
    for z, base in zip(each.z, mva, strict=True):
        own = z * base / BASE
        pairs += [(z.real, z.imag), (own.real, own.imag), (own.real * base * 1e6, abs(own))][cz - 1]
        pairs.append(base)
    drawn = each.y * BASE * (rated[0] / kv[0]) ** 2  # MVA, at the rated voltage
    magnetising = [(each.y.real, each.y.imag), (drawn.real * 1e6, abs(drawn) / mva[0])][cm - 1]
    windv = each.ratio * [1, kv, kv / rated][cw - 1]
    status = each.on if each.opened is None else (4, 2, 3)[each.opened]
    control = [0] * (15 if revision >= 35 else 14 if revision == 34 else 5)
    control += [1.1, 0.9, 1.1, 0.9, 33, 7 * each.corrected, 0, 0]
    windings = [_row(*w, *control) for w in zip(windv, rated, each.degrees, strict=True)]
    if len(kv) == 2:
        windings[1] = _row(windv[1], rated[1])
    head = _row(*(*each.buses, 0)[:3], circuit, cw, cz, cm, *magnetising, 2, "'T'", status)
    return "\n".join([head, _row(*pairs, *(1.0, 0.0) * (len(kv) == 3)), *windings])


def plain(net):
    """The network with all its shunt admittances on buses, and one ratio a transformer.

    The wind farm becomes a load. ANDES takes a ZIP load at its bus's stored voltage.
    """
    shunts, lines, transformers = [*net.shunts], [], []
    for each in net.lines + net.switches:
        lines.append(Item(**vars(each) | {"ends": (0j, 0j)}))
        for bus, y in zip(each.buses, each.ends, strict=True):
            shunts.append(Item(bus=bus, on=each.on, y=y * BASE))
    for each in net.transformers:
        shunts.append(Item(bus=each.buses[0], on=each.on and each.opened != 0, y=each.y * BASE))
        kept = [side for side in range(len(each.buses)) if side != each.opened]
        new = Item(**vars(each) | {"y": 0j, "corrected": False, "opened": None})
        if len(kept) == 2:
            z = each.z[0 if each.opened is None else (each.opened + 1) % 3]
            z *= np.interp(each.ratio[0], *CORRECTION) if each.corrected else 1
            (first, second), degrees = each.ratio[kept], each.degrees[kept]
            new.buses, new.z = [each.buses[side] for side in kept], [z * second**2]
            new.ratio, new.degrees = np.array([first / second, 1]), [degrees[0] - degrees[1], 0]
        transformers.append(new)
    *units, wind = net.units
    made = wind.p * (1 + 1j * np.sign(wind.factor) * np.tan(np.arccos(abs(wind.factor))))
    loads = [*net.loads, Item(bus=wind.bus, on=True, parts=np.zeros(3, complex), made=made)]
    changed = {"shunts": shunts, "lines": lines, "transformers": transformers, "loads": loads}
    return Item(**vars(net) | changed | {"units": units, "switches": []})
