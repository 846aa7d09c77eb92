"""pandapower networks with every kind of element. The seed draws values, and never structure."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandas as pd

CONSUMERS = ("load", "storage")


@functools.cache
def _structure():
    net = pp.create_empty_network()
    kv = [110] * 5 + [20] * 6 + [10] * 2 + [110]
    pp.create_buses(net, len(kv), kv, min_vm_pu=0.9, max_vm_pu=1.1, index=range(len(kv)))
    net.bus.loc[13, "in_service"] = False
    pp.create_ext_grid(net, 0)
    ends = [(0, 1), (1, 2), (2, 3), (3, 0), (1, 3), (0, 2), (2, 4), (5, 6), (6, 7), (7, 8), (8, 9)]
    ends += [(9, 10), (11, 12), (3, 13), (1, 4), (6, 9)]
    pp.create_lines_from_parameters(net, *zip(*ends, strict=True), 1, 1, 1, 1, 1)
    net.line.loc[14, "in_service"] = False
    for bus, line in ((2, 5), (6, 15)):
        pp.create_switch(net, bus, line, "l", closed=False)
    for ends in ((1, 5), (2, 8), (3, 7)):
        pp.create_transformer(net, *ends, "25 MVA 110/20 kV")
    pp.create_switch(net, 7, 2, "t", closed=False)
    for bus in (3, 4):
        pp.create_transformer3w(net, bus, 10, 11, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w["shift_mv_degree"] = 150.0
    pp.create_impedance(net, 0, 4, 0.02, 0.1, 100)
    pp.create_switch(net, 5, 7, "b", z_ohm=1)
    pp.create_switch(net, 9, 10, "b", closed=False)
    pp.create_switch(net, pp.create_bus(net, 20, min_vm_pu=0.9, max_vm_pu=1.1), 6, "b")
    pp.create_gens(net, [2, 9], 1)
    pp.create_loads(net, [1, 3, 6, 7, 10, 12, 14], 1)
    pp.create_sgens(net, [2, 7, 12, 6], 1)
    for bus in (8, 12):
        pp.create_storage(net, bus, 1, 10)
    pp.create_motor(net, 11, 1, 0.85)
    pp.create_shunt(net, 7, 1, max_step=3)
    pp.create_ward(net, 4, 1, 1, 1, 1)
    pp.create_xward(net, 3, 1, 1, 1, 1, 1, 1, 1)
    pp.create_asymmetric_load(net, 5)
    pp.create_asymmetric_sgen(net, 8)
    pp.create_dcline(net, 0, 9, 1, 1, 0.1, 1, 1)
    return net


def _draw(random, table, **ranges):
    for column, (low, high) in ranges.items():
        whole = isinstance(low, int) and isinstance(high, int)
        draw = random.integers if whole else random.uniform
        table[column] = draw(low, high + whole, len(table))


def for_power_flow(seed):
    net, random = copy.deepcopy(_structure()), np.random.default_rng(seed)
    draw = functools.partial(_draw, random)
    net.sn_mva = 10.0
    draw(net.ext_grid, vm_pu=(1.0, 1.03), va_degree=(-20.0, 20))
    draw(net.line, r_ohm_per_km=(0.05, 0.2), x_ohm_per_km=(0.2, 0.4), c_nf_per_km=(9.0, 200))
    draw(net.line, g_us_per_km=(0.0, 1), max_i_ka=(0.3, 0.6), df=(0.7, 1), parallel=(1, 2))
    draw(net.line, length_km=(0.05, 0.2))
    net.line["length_km"] *= net.bus.vn_kv[net.line.from_bus].to_numpy()
    draw(net.trafo, vn_hv_kv=(108.0, 113), vn_lv_kv=(19.8, 20.6), df=(0.7, 1), parallel=(1, 2))
    draw(net.trafo, tap_step_degree=(0.0, 20), vk_percent=(9.0, 14))
    draw(net.trafo3w, vn_hv_kv=(108.0, 113), vn_mv_kv=(19.8, 20.6), vn_lv_kv=(9.9, 10.3))
    for table in (net.trafo, net.trafo3w):
        draw(table, tap_pos=(-1.0, 1), pfe_kw=(10.0, 40), i0_percent=(0.2, 0.5))
    net.trafo["tap_side"] = random.choice(["hv", "lv"], len(net.trafo))
    net.trafo3w["tap_side"] = random.choice(["hv", "mv", "lv"], len(net.trafo3w))
    draw(net.gen, p_mw=(2.0, 8), vm_pu=(1.0, 1.02), scaling=(0.5, 1.2))
    draw(net.load, p_mw=(2.0, 8), q_mvar=(0.2, 2), scaling=(0.5, 1.2))
    for kind in ("sgen", "storage"):
        draw(net[kind], p_mw=(-2.0 * (kind == "storage"), 3), q_mvar=(-0.5, 0.5), scaling=(0.5, 1))
    for column in ("const_z_p_percent", "const_i_p_percent", "const_z_q_percent"):
        net.load.loc[[2, 3, 5], column] = random.uniform(0, 50, 3)
    draw(net.motor, pn_mech_mw=(0.5, 2), efficiency_percent=(85.0, 98), scaling=(0.5, 1))
    draw(net.shunt, q_mvar=(-1.0, 1), p_mw=(0.0, 0.05), step=(0, 3), vn_kv=(19.0, 22))
    for table in (net.ward, net.xward):
        draw(table, **dict.fromkeys(("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"), (-1.0, 3)))
    draw(net.xward, r_ohm=(1.0, 5), x_ohm=(40.0, 80), vm_pu=(1.0, 1.03))
    for table in (net.asymmetric_load, net.asymmetric_sgen):
        draw(table, **dict.fromkeys(("p_a_mw", "p_b_mw", "q_b_mvar", "q_c_mvar"), (0.0, 0.5)))
    draw(net.dcline, p_mw=(-4.0, 4), loss_percent=(0.0, 3))
    net.dcline["vm_from_pu"], net.dcline["vm_to_pu"] = net.ext_grid.vm_pu[0], net.gen.vm_pu[1]
    return net


def for_dispatch(seed):
    """With limits that bind, and without what the manual lists as different from runopp."""
    net, random = for_power_flow(seed), np.random.default_rng([seed, 1])
    draw = functools.partial(_draw, random)
    for kind in ("dcline", "asymmetric_load", "asymmetric_sgen"):
        net[kind] = net[kind].iloc[:0]
    net.load[net.load.filter(like="const_").columns] = 0.0
    net.trafo[["vn_hv_kv", "vn_lv_kv"]] = 110.0, 20.0
    net.trafo3w[["vn_hv_kv", "vn_mv_kv", "vn_lv_kv"]] = 110.0, 20.0, 10.0
    net.trafo["shift_degree"] = net.trafo3w["shift_mv_degree"] = 0.0  # runopp fails at 150°
    net.trafo3w["max_loading_percent"] = 100.0
    draw(net.line, max_loading_percent=(50.0, 100))
    draw(net.trafo, max_loading_percent=(40.0, 100))
    draw(net.bus, max_vm_pu=(1.05, 1.08))
    net.ext_grid["controllable"] = bool(seed % 2)
    net.gen["controllable"] = np.roll([True, seed % 3 > 0], seed)
    net.gen.loc[~net.gen.controllable, "scaling"] = 1.0
    draw(net.gen, min_vm_pu=(0.95, 1), max_vm_pu=(1.02, 1.05))
    net.sgen["controllable"] = [False, True, True, False]
    net.storage["controllable"] = [True, False]
    net.load["controllable"] = net.load.index.isin([0, 3])
    for kind in ("gen", "sgen", *CONSUMERS):
        draw(net[kind], min_p_mw=(-3.0 * (kind == "storage"), 0), max_p_mw=(10.0, 30))
        draw(net[kind], min_q_mvar=(-20.0, -10) if kind == "gen" else (-2.0, -1))
        draw(net[kind], max_q_mvar=(10.0, 20) if kind == "gen" else (1.0, 2))
    owners = [("ext_grid", 0)] + [("gen", index) for index in net.gen.index]
    for kind in ("sgen", *CONSUMERS):
        owners += [(kind, index) for index in net[kind].index[net[kind].controllable]]
    costs = pd.DataFrame(owners, columns=["et", "element"])
    draw(costs, cp0_eur=(0.0, 9), cp1_eur_per_mw=(10.0, 60), cp2_eur_per_mw2=(0.05, 0.3))
    draw(costs, cq1_eur_per_mvar=(-1.0, 1), cq2_eur_per_mvar2=(0.01, 0.05))
    turned = ["cp1_eur_per_mw", "cp2_eur_per_mw2", "cq2_eur_per_mvar2"]
    costs.loc[costs.et.isin(CONSUMERS), turned] *= -1
    net.poly_cost = costs.reindex(columns=net.poly_cost.columns, fill_value=0.0)
    return net


def with_piecewise_costs(net, seed):
    random = np.random.default_rng([seed, 2])
    for kind, index in zip(net.poly_cost.et, net.poly_cost.element, strict=True):
        bend, (low, high) = random.uniform(-5, 10), np.sort(random.uniform(10, 60, 2))
        sign = -1 if kind in CONSUMERS else 1
        points = [[-99, bend, sign * low], [bend, 99, sign * high]]
        pp.create_pwl_cost(net, index, kind, points, check=False)
    net.poly_cost = net.poly_cost.iloc[:0]
    return net
