"""The energy function against the search by simulation, and its sparse against its reduced form.

python experiments/energy_speed.py [screening] [forms]
"""

import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from harness import on_one_core_and_all, peak_gib, print_header, print_row, race

import pfjax as pf
from pfjax.stability import energy, screen_by_energy
from pfjax.stability.energy.equilibria import unstable_directions

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.energy_examples import arguments, columns, faults, system

LARGE = "case1354pegase", "case2869pegase"
TURN = 2 * np.pi  # the reference values' criterion


def screening() -> None:
    grid, machines = system("ieee50")
    flow, (buses, options) = pf.power_flow(grid, tol=1e-10), columns("ieee50")
    common = {"flow": flow, "max_spread": TURN}
    each = list(zip(buses, options["open_branches"], strict=True))
    # A branch that is out of range opens nothing, so that one program serves all the faults.
    search = jax.jit(
        lambda bus, branch: (
            pf.critical_clearing_time(
                grid, machines, bus, open_branches=[branch], resolution=1e-3, batch=3, **common
            ).cct_s
        )
    )
    jobs = {
        "Search by simulation, to 1 ms": lambda: [search(*fault) for fault in each],
        "Screen, sparse": lambda: screen_by_energy(grid, machines, buses, **options, **common),
        "Screen, reduced": lambda: screen_by_energy(
            grid, machines, buses, reduced=True, **options, **common
        ),
        "One simulation a fault, no times": lambda: pf.dynamics.screen_faults(
            grid, machines, buses, **options, **common
        ),
    }
    answers, first = [], []
    for job in jobs.values():
        began = time.process_time()
        answers.append(jax.block_until_ready(job()))
        first.append(time.process_time() - began)
    expected = [fault["cct_simulated_3s"] for fault in faults("ieee50").values()]
    np.testing.assert_allclose(answers[0], expected, atol=3e-3)
    for screen in answers[1:3]:
        assert (screen.stable == (np.array(options["clearing_s"]) < expected)).all()
    print_header("8 faults, 50 machines", "ms a fault", "Times faster", "First call, s")
    seconds = race(jobs, 3)
    for (name, taken), compiling in zip(seconds.items(), first, strict=True):
        print_row(name, 1e3 * taken / len(each), next(iter(seconds.values())) / taken, compiling)
    simulated = answers[1].simulated.sum()
    print(f"\nThe screen simulates {simulated} faults. Peak memory: {peak_gib():.1f} GiB.")


def large_case(name: str) -> tuple[Any, dict[str, Any]]:
    """Like machines on every generator, and a fault at a large one."""
    grid = pf.load(name)
    flow = pf.power_flow(grid, tol=1e-10)
    rating = 1.3 * np.hypot(flow.generator_p, flow.generator_q) * grid.base_mva + 20
    machines = pf.dynamics.GENCLS(generator=np.arange(len(rating)), h=5.0, xd1=0.25)
    unit = np.argsort(flow.generator_p)[len(rating) * 3 // 4]
    return (grid.with_generators(base_mva=rating), machines, grid.generators.bus[unit]), {}


def stages(given: Any, options: dict[str, Any], mode: Any = None) -> dict[str, Any]:
    """A job for each stage, with its inputs at hand."""
    case = energy.disturbance(*given, **options)
    sep = energy.stable_equilibrium(case)
    mode = energy.controlling_equilibrium(case, sep).mode if mode is None else mode

    def unstable() -> energy.Equilibrium:
        return energy.unstable_equilibrium(case, sep, energy.unstable_start(case, sep, mode))

    uep, kind = unstable(), pf.jit(unstable_directions)
    assert uep.converged, uep
    return {
        "start": lambda: energy.disturbance(*given, **options),
        "sep": lambda: energy.stable_equilibrium(case),
        "uep": unstable,
        "margin": lambda: energy.assess(case, sep, uep),
        "type": lambda: [kind(case.network, each.angle) for each in (sep, uep)],
    }


def forms() -> None:
    titles = "Stage 1, ms", "SEP", "UEP", "Margin and times", "All", "Of that, types", "Share"
    print_header("Case", "Buses", "Machines", "Form", *titles)
    cases = {"ieee50": arguments("ieee50", faults("ieee50")["7/6-7"])}
    for name, (given, options) in (cases | {name: large_case(name) for name in LARGE}).items():
        options |= {"flow": pf.power_flow(given[0], tol=1e-10)}
        sparse = stages(given, options)
        reduced = stages(given, options | {"reduced": True}, sparse["uep"]().mode)
        np.testing.assert_allclose(sparse["margin"]().cct_s, reduced["margin"]().cct_s, rtol=1e-6)
        jobs = {"reduced": reduced, "sparse": sparse}
        seconds = race({(f, s): job for f in jobs for s, job in jobs[f].items()}, 3)
        rows = {form: [1e3 * seconds[form, stage] for stage in sparse] for form in jobs}
        for form, (*each, types) in rows.items():
            share = f"{sum(each) / sum(rows['reduced'][:-1]):.0%}"
            print_row(
                name, len(given[0].buses), len(given[1]), form, *each, sum(each), types, share
            )
        jax.clear_caches()


def measure(wanted: list[str]) -> None:
    for each in (screening, forms):
        if each.__name__ in wanted or not wanted:
            each()


if __name__ == "__main__":
    on_one_core_and_all(measure)
