"""A position out of range is refused on the host, where JAX would clamp or wrap it."""

import pytest

import pfjax as pf
from pfjax import devices as dv
from pfjax import dynamics as dy
from pfjax import market as mk
from pfjax import security as sc
from pfjax import stability as sb
from pfjax import stochastic as st
from pfjax import textbook as tb
from pfjax import threephase as tp
from pfjax.dynamics import threephase as d3

GRID = pf.load("case9")
FEEDER = tp.to_three_phase(GRID, machines=True)
MACHINES = dy.GENCLS(generator=[0, 1, 2], h=5.0, xd1=0.2)
NORMAL = st.Normal(1.0, 0.1)


def simulate(*events, more=()):
    return pf.simulate(GRID, [MACHINES, *more], list(events), until=0.1)


def simulate_feeder(event):
    return d3.simulate(FEEDER, d3.Plants(name=["a", "b", "c"], h=5.0), [event], until=0.1)


def sample(source):
    return pf.monte_carlo(GRID, [source], samples=2)


CALLS = {
    "Loads.bus": lambda k: GRID.with_loads(bus=k),
    "Branches.to_bus": lambda k: GRID.with_branches(to_bus=k),
    "Generators.regulated_bus": lambda k: GRID.with_generators(regulated_bus=k),
    "TapRegulators.branch": lambda k: GRID.replace(
        tap_regulators=pf.TapRegulators(branch=k, bus=4, vm_min=1, vm_max=1.1)
    ),
    "SVC.bus": lambda k: GRID.add_devices(dv.SVC(bus=k, b_min=-1, b_max=1)),
    "TCSC.branch": lambda k: GRID.add_devices(dv.TCSC(branch=k)),
    "three-phase Loads.from_node": lambda k: FEEDER.with_loads(from_node=k),
    "short_circuit_ratio": lambda k: dv.short_circuit_ratio(GRID, [k], 1.0),
    "sensitivity rows": lambda k: pf.sensitivity(GRID, "vm", "p", rows=[k]),
    "sensitivity columns": lambda k: pf.sensitivity(GRID, "vm", "p", columns=[k]),
    "contingency_analysis": lambda k: pf.contingency_analysis(GRID, [k]),
    "Outages": lambda k: pf.contingency_analysis(GRID, pf.Outages([[k]], [[-1]])),
    "Outages.of": lambda k: pf.Outages.of(GRID, [{"generators": [k]}]),
    "grid_report": lambda k: pf.report.grid_report(GRID, outages=[k], samples=0),
    "ptdf": lambda k: sc.ptdf(GRID, buses=[k]),
    "lodf": lambda k: sc.lodf(GRID, outages=[k]),
    "dc_screening": lambda k: sc.dc_screening(GRID, outages=[k]),
    "dc_outage": lambda k: sc.dc_outage(GRID, k),
    "dc_addition": lambda k: sc.dc_addition(GRID, 0, k, 0.1),
    "decoupled_outage": lambda k: sc.decoupled_outage(GRID, [k]),
    "transfer source": lambda k: pf.transfer_capability(GRID, k, 4),
    "transfer outages": lambda k: pf.transfer_capability(GRID, 1, 4, outages=[k]),
    "transfer_upgrades": lambda k: mk.transfer_upgrades(GRID, 1, k),
    "Contracts": lambda k: mk.manage_congestion(
        GRID,
        mk.Bids(1.0, 1.0),
        contracts=mk.Contracts(generator=k, load=0, p=0.1, price_per_mwh=1.0),
    ),
    "LoadScale": lambda k: sample(st.LoadScale(NORMAL, [k])),
    "Injection": lambda k: sample(st.Injection(NORMAL, [k])),
    "BranchOutages": lambda k: sample(st.BranchOutages(0.1, [k])),
    "cumulant_flow": lambda k: st.cumulant_flow(GRID, [st.Injection(NORMAL, [k])]),
    "monte_carlo_transfer": lambda k: st.monte_carlo_transfer(GRID, 1, [4, k]),
    "outage_injection": lambda k: st.outage_injection(GRID, k),
    "SEXS.generator": lambda k: simulate(more=[dy.SEXS(generator=k, ta_tb=1, tb=1, k=10, te=1)]),
    "ZipLoad.load": lambda k: simulate(more=[dy.ZipLoad(load=k)]),
    "BusMeter.remote_bus": lambda k: simulate(more=[dy.BusMeter(generator=0, remote_bus=k)]),
    "Fault": lambda k: simulate(dy.Fault(k, 0.01, 0.02)),
    "critical_clearing_time": lambda k: pf.critical_clearing_time(GRID, MACHINES, k),
    "open_branches": lambda k: pf.critical_clearing_time(GRID, MACHINES, 4, open_branches=[k]),
    "screen_faults": lambda k: dy.screen_faults(GRID, MACHINES, [k]),
    "energy_margin": lambda k: sb.energy_margin(GRID, MACHINES, k),
    "screen_by_energy": lambda k: sb.screen_by_energy(GRID, MACHINES, [4], open_branches=[k]),
    "stability_limit": lambda k: sb.stability_limit(GRID, MACHINES, 4, k),
    "change_load": lambda k: simulate_feeder(d3.change_load(k, at=0.01, p=0.1)),
    "switch_line": lambda k: simulate_feeder(d3.switch_line(k, at=0.01, closed=False)),
    "trip_machine": lambda k: simulate_feeder(d3.trip_machine(k, at=0.01)),
    "impedance_columns": lambda k: tb.impedance_columns(tb.admittance_matrix(GRID), [k]),
    "kron_reduce": lambda k: tb.kron_reduce(tb.admittance_matrix(GRID), [0, k]),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("position", [99, -3])
def test_a_position_out_of_range_is_refused(call, position):
    with pytest.raises(pf.CaseError, match=f"{position}|outside the nodes"):
        call(position)
