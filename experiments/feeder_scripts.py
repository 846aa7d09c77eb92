"""Seeded OpenDSS scripts with the size and make-up of the IEEE 123-node and 8500-node feeders."""

import numpy as np

_HEAD = """Clear
New Circuit.generated basekv=115 pu=1.03 r1=0 x1=0.001 r0=0 x0=0.001
New Transformer.sub buses=[sourcebus b0] conns=[delta wye] kvs=[115 12.47] kvas=[27500 27500]
New Linecode.p3 nphases=3 units=km rmatrix=[.21|.09 .22|.09 .1 .21] xmatrix=[.63|.3 .62|.25 .26 .64]
New Linecode.p1 nphases=1 units=km rmatrix=[.83] xmatrix=[.84] cmatrix=[7]
New Linecode.triplex nphases=2 units=kft rmatrix=[.41|.118 .41] xmatrix=[.167|.128 .167]
~ cmatrix=[3|-2.4 3] normamps=156
New Wiredata.acsr gmrac=0.0244 diam=0.721 rac=0.306 normamps=530 runits=mi radunits=in gmrunits=ft
New Linegeometry.g1 nconds=2 nphases=1 reduce=yes
~ cond=1 wire=acsr x=0 h=29 units=ft cond=2 wire=acsr x=0.5 h=24
New Linegeometry.g3 nconds=4 nphases=3 reduce=yes
~ cond=1 wire=acsr x=-4 h=28 units=ft cond=2 wire=acsr x=-1.5 h=28
~ cond=3 wire=acsr x=3 h=28 cond=4 wire=acsr x=0 h=24
New Xfmrcode.ct phases=1 windings=3 kvs=[7.2 .12 .12] kvas=[25 25 25] %imag=.5 %rs=[.6 1.2 1.2]
~ %noloadloss=.2 xhl=2.04 xht=2.04 xlt=1.36
"""
_LINE = "New Line.{name} bus1={parent}{listed} bus2={name}{listed} {make}"
_SWITCH = "switch=y phases={} r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0"
_REGULATOR = """New Transformer.{name}_{phase} phases=1 windings=2 xhl=.1 %loadloss=.001
~ buses=({parent}.{phase}, {name}.{phase}) conns=(wye, wye) kvs=(7.2, 7.2) kvas=(10000, 10000)
New RegControl.{name}_{phase} transformer={name}_{phase} winding=2 vreg=124 ptratio=60 band=2"""
_CAPACITOR = """New Capacitor.{name} bus1={name} kv=12.47 kvar=300
New CapControl.{name} capacitor={name} element=line.{name} type=kvar ptratio=1 ctratio=1
~ onsetting=150 offsetting=-225 delay=100"""
_LOAD = "New Load.{name} bus1={name}.{phase} phases=1 conn=wye model={model} kv=7.2 kw={kw} pf=.9"
_SERVICE = """\
New Transformer.t{name} xfmrcode=ct buses=[{name}.{phase} x{name}.1.0 x{name}.0.2]
New Line.tpx{name} bus1=x{name}.1.2 bus2=sx{name}.1.2 phases=2 linecode=triplex length=50 units=ft
New Load.{name} phases=2 bus1=sx{name}.1.2 kv=.208 status=variable model=1 conn=wye kw={kw} pf=.97 \
vminpu=.88"""


def script(sections: int, *, secondaries: bool) -> str:
    """A feeder with regulators, switched capacitors and switches.

    With 125 sections it is like the 123-node feeder; with 2,520 and `secondaries`, the 8500-node.
    """
    random, lines = np.random.default_rng(0), [_HEAD]
    buses, trunk = [("b0", [1, 2, 3])], sections // 4
    for number in range(1, sections + 1):
        parent, phases = buses[random.integers(len(buses) // 2, len(buses))]
        phases = phases if number <= trunk else [random.choice(phases)]
        name, size = f"b{number}", len(phases)
        buses.append((name, phases))
        fields = {"name": name, "parent": parent, "listed": "".join(f".{p}" for p in phases)}
        if number in (1, trunk // 2):
            lines += [_REGULATOR.format(**fields, phase=phase) for phase in phases]
            continue
        code = f"linecode=p{size}" if number % 2 else f"geometry=g{size}"
        make = f"phases={size} {code} length={random.uniform(0.05, 0.4):.5f} units=km"
        lines.append(_LINE.format(**fields, make=make if number % 20 else _SWITCH.format(size)))
        if number in (3, 5, 7, 9):
            lines.append(_CAPACITOR.format(**fields))
        if random.random() < (0.47 if secondaries else 0.72):
            kw = round(random.uniform(0.5, 1.5) * (9 if secondaries else 40), 2)
            load = {"phase": random.choice(phases), "kw": kw, "model": random.choice([1, 2, 5])}
            lines.append((_SERVICE if secondaries else _LOAD).format(**fields, **load))
    return "\n".join([*lines, "Set VoltageBases=[115 12.47 .208]", "CalcVoltageBases", ""])
