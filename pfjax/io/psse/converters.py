"""The DC lines of a RAW file. Each has its scheduled DC voltage for its base."""

import numpy as np

from pfjax.grid import BusKind
from pfjax.io.draft import Draft
from pfjax.io.islands import components
from pfjax.io.psse import line_commutated, voltage_source
from pfjax.io.psse.sections import RawFile
from pfjax.io.remarks import listing


def add_dc_lines(raw: RawFile, draft: Draft) -> None:
    """Add the converters and DC lines. Call it when the AC network is complete."""
    for kind, add in (
        ("two-terminal DC", line_commutated.add_two_terminal),
        ("VSC DC", voltage_source.add_vsc_lines),
        ("multi-terminal DC", line_commutated.add_multi_terminal),
    ):
        if len(raw[kind]):
            add(raw, draft)
    if len(draft["lcc"]["bus"]) or len(draft["vsc"]["bus"]):
        _give_islands_a_slack(raw, draft)


def _give_islands_a_slack(raw: RawFile, draft: Draft) -> None:
    """A converter follows an AC voltage, so without this its whole DC line would be blocked."""
    buses, units, island = draft["buses"], draft["generators"], components(draft)
    tables = draft["lcc"], draft["vsc"]
    ends = np.concatenate([table["bus"][table["in_service"]] for table in tables])
    led = np.append(island[buses["kind"] == BusKind.SLACK], np.bincount(island).argmax())
    ends = ends[~np.isin(island[ends], led) & (buses["kind"][ends] != BusKind.ISOLATED)]
    chosen = ends[np.unique(island[ends], return_index=True)[1]]
    if not len(chosen):
        return
    buses["kind"][chosen] = BusKind.SLACK
    bare = np.setdiff1d(chosen, units["bus"][units["in_service"] & units["holds_voltage"]])
    places = raw["bus"].take(bare.clip(max=len(raw["bus"]) - 1))
    vsc, vm_set = draft["vsc"], buses["vm"].copy()
    holds = vsc["in_service"] & (vsc["ac_control"] == "voltage")
    vm_set[vsc["bus"][holds]] = vsc["vm_set"][holds]
    draft.add("generators", places, bus=bare, name="DC", p_min=-np.inf, vm_set=vm_set[bare])
    draft.source.warn(
        f"The island of converter bus {listing(buses['id'][chosen])} has no swing bus, so that bus "
        "becomes one. If it has no generator, one called DC is added to hold its voltage."
    )
