"""A pandapower network with every kind of element, and how far a grid is from `runpp`."""

import numpy as np
import pandapower as pp

from pfjax.grid import Shunts
from tests.io.balance import mismatch


def everything():
    net = pp.create_empty_network(sn_mva=37, f_hz=50)
    kv = {3: 110, 5: 110, 8: 110, 9: 110, 40: 110, 41: 110, 21: 20, 20: 20, 22: 20, 23: 20, 30: 10}
    for index, vn_kv in kv.items():
        pp.create_bus(net, vn_kv, index=index, name=f"Bü {index}", in_service=index != 41)
    pp.create_ext_grid(net, 3, vm_pu=1.03, va_degree=50)
    cable = {"r_ohm_per_km": 0.1, "x_ohm_per_km": 0.3, "c_nf_per_km": 90, "max_i_ka": 0.5}
    for index, ends in enumerate([(3, 5), (5, 8), (3, 9), (5, 9), (9, 41), (8, 40), (21, 22)]):
        options = {"index": 10 - index, "parallel": 1 + index % 2, "g_us_per_km": 0.5}
        pp.create_line_from_parameters(net, *ends, 5 + index, **cable, **options)
    pp.create_switch(net, 9, 7, "l", closed=False)
    pp.create_switch(net, 8, 5, "l", closed=False)  # which leaves bus 40 dead
    pp.create_switch(net, 8, 9, "b", z_ohm=2)
    pp.create_switch(net, 20, 21, "b")
    pp.create_switch(net, 22, 23, "b", closed=False)
    pp.create_transformer(net, 5, 20, "40 MVA 110/20 kV", tap_pos=-2, parallel=2)
    pp.create_transformer(net, 8, 21, "25 MVA 110/20 kV", tap_pos=3)
    pp.create_switch(net, 21, pp.create_transformer(net, 3, 21, "25 MVA 110/20 kV"), "t", False)
    net.trafo.loc[1, ["tap_side", "vn_lv_kv", "tap_step_degree"]] = "lv", 21, 30
    pp.create_transformer3w(net, 9, 23, 30, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    net.trafo3w.loc[0, ["shift_mv_degree", "shift_lv_degree"]] = 30, 150
    pp.create_impedance(net, 3, 8, 0.02, 0.1, 50, bf_pu=0.01, bt_pu=0.03)
    pp.create_gen(net, 8, 20, 1.025, scaling=0.5)
    pp.create_gen(net, 5, 99, in_service=False)
    for bus in (22, 23, 40, 41):
        pp.create_load(net, bus, 3, 1, scaling=0.8)
    pp.create_load(net, 30, 9, 2, const_z_p_percent=30, const_i_q_percent=60)
    for bus in (22, 8):
        pp.create_sgen(net, bus, 2, 0.3, scaling=0.9)
    pp.create_storage(net, 20, -1, 10, q_mvar=0.2)
    pp.create_motor(net, 21, 1, 0.85, efficiency_percent=92, loading_percent=70)
    pp.create_shunt(net, 22, q_mvar=0.5, p_mw=0.01, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 5, 1, 2, 3, 4)
    pp.create_xward(net, 9, 4, 3, 2, 1, 2, 20, 1.02)
    pp.create_dcline(net, 3, 23, 5, 2, 0.1, 1.03, 1.0)
    return net


def voltages(net, grid):
    """Those of `runpp` at every bus of the grid, the inner ones included."""
    parts = [(net.res_bus.loc[net.bus.index], "")]
    parts += [(net[f"res_{kind}"], "_internal") for kind in ("trafo3w", "xward", "ssc")]
    v = [t[f"vm{at}_pu"] * np.exp(1j * np.radians(t[f"va{at}_degree"])) for t, at in parts]
    return np.concatenate([part.to_numpy(complex) for part in v])[: len(grid.buses)]


def _open_ends(grid):
    lines, y = grid.branches, np.asarray(grid.branches.open_end_admittances()).T.ravel()
    return Shunts(bus=np.append(lines.from_bus, lines.to_bus), g=y.real, b=y.imag)


def imbalance(net, grid):
    """At the voltages of `runpp`: the worst of the grid's equations, in MVA or in pu of voltage."""
    v, units, kind = voltages(net, grid), grid.generators, np.asarray(grid.buses.kind)
    left = mismatch(grid.replace(shunts=grid.shunts.extended(_open_ends(grid))), v)
    free = np.isin(left, left[kind == 3]), np.isin(left, left[(kind == 2) | (kind == 3)])  # ties
    held = np.where(units.regulated_bus < 0, units.bus, units.regulated_bus)
    holds = np.asarray(units.in_service & units.holds_voltage) & np.isin(kind[units.bus], (2, 3))
    errors = left.real[~free[0]], left.imag[~free[1]], (abs(v[held]) - units.vm_set)[holds]
    return np.abs(np.concatenate(errors)).max()
