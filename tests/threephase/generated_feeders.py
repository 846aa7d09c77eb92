"""Seeded radial feeders as OpenDSS scripts."""

import numpy as np

_HEAD = """Clear
New Circuit.generated basekv=69 pu=1.04 mvasc3=3000 mvasc1=2800
New Transformer.sub buses=[sourcebus b0] conns=[delta wye] kvs=[69 12.47] kvas=[15000 15000]
New Linecode.p3 nphases=3 units=km rmatrix=[.21|.09 .22|.09 .1 .21] xmatrix=[.63|.3 .62|.25 .26 .64]
New Linecode.p2 nphases=2 units=km rmatrix=[.8|.13 .82] xmatrix=[.85|.29 .84] cmatrix=[7|-1 7]
New Linecode.p1 nphases=1 units=km rmatrix=[.83] xmatrix=[.84] cmatrix=[7]
"""
_SERVICES = {
    3: [
        "buses=[{bus} {low}] conns=[wye wye] kvs=[12.47 .48]",
        "buses=[{bus} {low}] conns=[delta wye] kvs=[12.47 .48]",
        "buses=[{bus} {low}] conns=[delta wye] kvs=[12.47 .48] leadlag=lead",
        "buses=[{bus} {low}] conns=[wye delta] kvs=[12.47 .48]",
        "buses=[{bus}.4 {low}] conns=[wye delta] kvs=[12.47 .48]",
        "buses=[{bus} {low}] conns=[delta delta] kvs=[12.47 .48]",
    ],
    2: ["phases=2 buses=[{bus}.0 {low}.1.2.3] conns=[wye delta] kvs=[12.47 .48]"],
    1: [
        "phases=1 windings=3 buses=[{bus} {low}.1.0 {low}.0.2] kvs=[7.2 .12 .12] "
        "xhl=2 xht=2 xlt=1.4 %noloadloss=.2 %imag=.5"
    ],
}


def script(nodes, seed, *, varied=True):
    """A feeder of about this many nodes. If `varied`, with every connection and load model."""
    random, lines = np.random.default_rng(seed), [_HEAD]
    buses, count, kw = [("b0", [1, 2, 3])], 6, 9000 / nodes
    while count < nodes:
        parent, above = buses[random.integers(len(buses) // 2, len(buses))]
        size = min(len(above), random.choice([1, 2, 3], p=[0.06, 0.03, 0.91]))
        name, phases = f"b{len(buses)}", sorted(random.permutation(above)[:size].tolist())
        listed = "".join(f".{phase}" for phase in phases)
        km = random.uniform(0.05, 0.4)
        lines.append(f"New Line.{name} {parent}{listed} {name}{listed} p{size} {km:.3f} units=km")
        buses.append((name, phases))
        count += size
        model = random.integers(1, 9) if varied else 1
        law = f"pf={random.uniform(0.85, 1):.2f} model={model} zipv=[.3 .3 .4 .5 .2 .3 0]"
        power = f"kw={kw * random.uniform(0.5, 1.5):.2f} {law}"
        if varied and random.random() < 0.4:
            service = random.choice(_SERVICES[size]).format(bus=name + listed, low=f"{name}s")
            lines.append(f"New Transformer.{name} {service} wdg=1 kva={4 * kw:.0f}")
            kv = 0.24 if size == 1 else 0.48
            lines.append(f"New Load.{name} 1 {name}s.1.2 {kv} {power}")
            count += 2 if size == 1 else 3
        elif varied and size > 1 and random.random() < 0.5:
            lines.append(
                f"New Load.{name} {3 if size == 3 else 1} {name}{listed} 12.47 conn=delta {power}"
            )
        else:
            lines.append(f"New Load.{name} 1 {name}.{random.choice(phases)} 7.2 {power}")
    return "\n".join([*lines, "Set VoltageBases=[69 12.47 .48 .208]", "CalcVoltageBases", ""])
