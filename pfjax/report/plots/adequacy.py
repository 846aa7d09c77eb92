"""Where load is lost, the capacity outage table, and the best reinforcements."""

import numpy as np
from matplotlib.figure import Figure

from pfjax.report.figures import ALERT, MUTED, NORMAL, draw, panels
from pfjax.stochastic.reliability import Adequacy, AdequacyGradients, Estimate, GenerationAdequacy

_MOST_BARS = 25
_WHISKERS = {"ecolor": "black", "elinewidth": 0.8, "capsize": 2}


def _reach(estimate: Estimate) -> np.ndarray:
    return estimate.interval()[1] - estimate.value


@draw.register
def _(result: Adequacy) -> Figure:
    naming, energy = result._naming, result.bus_eens_mwh
    title = f"Adequacy of {naming.name}: LOLP {result.lolp}, EENS {result.eens_mwh} MWh"
    figure, axes = panels(title, rows=2, sharex=True)
    with_load = np.unique(naming.loads["bus"])
    worst = with_load[np.argsort(-energy.value[with_load], kind="stable")][:_MOST_BARS]
    for each, estimate in zip(axes, (energy, result.bus_lolp), strict=True):
        heights, reach = estimate.value[worst], _reach(estimate)[worst]
        each.bar(np.arange(len(worst)), heights, yerr=reach, color=NORMAL, error_kw=_WHISKERS)
        each.set_ylim(bottom=0)
    axes[0].set_ylabel(f"EENS, MWh in {result.hours:,.0f} h")
    axes[1].set_ylabel("LOLP")
    axes[1].set_xticks(np.arange(len(worst)), naming.buses["id"][worst])
    axes[1].tick_params(axis="x", rotation=90 * (naming.buses["id"].max() > 999))
    axes[1].set_xlabel("Bus, worst first, with 95 % intervals")
    return figure


@draw.register
def _(result: GenerationAdequacy) -> Figure:
    base, shown = result._naming.base_mva, np.asarray(result.cumulative) > 1e-9
    figure, (axes,) = panels(f"Capacity outages of {result._naming.name}: LOLP {result.lolp:.4g}")
    outage, chance = np.asarray(result.outage)[shown] * base, np.asarray(result.cumulative)[shown]
    axes.semilogy(outage, chance, drawstyle="steps-pre", color=NORMAL)
    axes.axvline(result.peak_reserve * base, color=ALERT, label="Reserve at the peak load")
    axes.set(xlabel="Capacity on outage, MW", ylabel="Chance of this or more")
    axes.legend()
    return figure


@draw.register
def _(result: AdequacyGradients) -> Figure:
    figure, (axes,) = panels(f"Reinforcements of {result._naming.name}")
    best = result.reinforcements().head(12)[::-1]
    saved = Estimate(best["eens_saved_mwh"].to_numpy(), best["eens_saved_mwh_stderr"].to_numpy())
    names = [f"{row.more} of {row.kind} {row.row} ({row.at})" for row in best.itertuples()]
    colours = np.where(best["more"] == "availability", MUTED, NORMAL).tolist()
    axes.barh(names, saved.value, xerr=_reach(saved), color=colours, error_kw=_WHISKERS)
    axes.set_xlabel("EENS saved by 10 MW more or half the outage time, MWh")
    return figure
