"""The values of each DYR record, and what becomes of every one."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pfjax.grid.origin import Topic
from pfjax.grid.wording import listing
from pfjax.io.ledger import Ledger, harmless, modelled, record_ignored, recorded
from pfjax.io.source import Source

_DC = "tr ka ta tb tc vrmax vrmin ke te kf tf _switch e1 se1 e2 se2"
_STEAM = "_bus2 _id2 k t1 t2 t3 uo uc pmax pmin t4 k1 k2 t5 k3 k4 t6 k5 k6 t7 k7 k8"
_BOILER = (
    "k9 k10 k11 k12 k13 k14 rmax rmin lmax lmin c1 c2 c3 b cb ki ti tr tr1 cmax cmin td tf tw psp "
    "tmw kl kmw dpe"
)
# The values of each record in order, by our column. One with an underscore is no column.
RECORDS = {
    "GENCLS": "h d",
    "GENROU": "td1 td2 tq1 tq2 h d xd xq xd1 xq1 xd2 xl s10 s12",
    "GENSAL": "td1 td2 tq2 h d xd xq xd1 xd2 xl s10 s12",
    "IEEEVC": "rc xc",
    "SEXS": "ta_tb tb k te emin emax",
    "IEEET1": "tr ka ta vrmax vrmin ke te kf tf _switch e1 se1 e2 se2",
    "IEEET2": "tr ka ta vrmax vrmin ke te kf tf tf2 e1 se1 e2 se2",
    "IEEEX1": _DC,
    "EXDC2": _DC,
    "ESDC1A": _DC,
    "ESDC2A": _DC,
    "EXAC1": "tr tb tc ka ta vrmax vrmin te kf tf kc kd ke e1 se1 e2 se2",
    "ESAC1A": "tr tb tc ka ta vamax vamin te kf tf kc kd ke e1 se1 e2 se2 vrmax vrmin",
    "EXAC4": "tr vimax vimin tc tb ka ta vrmax vrmin kc",
    "EXST1": "tr vimax vimin tc tb ka ta vrmax vrmin kc kf tf",
    "ESST1A": (
        "_uel vos tr vimax vimin tc tb tc1 tb1 ka ta vamax vamin vrmax vrmin kc kf tf klr ilr"
    ),
    "ESST3A": (
        "tr vimax vimin km tc tb ka ta vrmax vrmin kg kp ki vbmax kc xl vgmax theta_p_deg tm "
        "vmmax vmmin"
    ),
    "TGOV1": "r t1 vmax vmin t2 t3 dt",
    "GAST": "r t1 t2 t3 at kt vmax vmin dt",
    "IEEEG1": _STEAM,
    "TGOV5": f"{_STEAM} {_BOILER}",
    "HYGOV": "r r_temporary tr tf tg velm gmax gmin tw at dturb qnl",
    "IEEEST": "mode _bus a1 a2 a3 a4 a5 a6 t1 t2 t3 t4 t5 t6 ks lsmax lsmin vcu vcl",
    "ST2CUT": "mode _bus mode2 _bus2 k1 k2 t1 t2 t3 t4 t5 t6 t7 t8 t9 t10 lsmax lsmin vcu vcl",
}

_OF_ANY_MODEL: Ledger = {
    **modelled("_bus _bus2 _id2"),  # a stabiliser's remote buses, or a turbine's second machine
    **recorded("_switch", "a switch that is not 0", Topic.DYNAMICS),
    **harmless("_uel", "it places an under-excitation limiter, whose own record is refused"),
    **harmless("c3", "the boiler's start sets it, as in PSS/E"),
}
LEDGERS: dict[str, Ledger] = {
    kind: {
        **modelled(" ".join(name for name in names.split() if name[0] != "_")),
        **{name: entry for name, entry in _OF_ANY_MODEL.items() if name in names.split()},
    }
    for kind, names in RECORDS.items()
}

# The numerators that are lost when their denominator's time constant is 0.
_LEADS = {
    "TGOV1": {"t2": "t3"},
    "IEEEG1": {"t2": "t1"},
    "TGOV5": {"t2": "t1", "tr": "tr1"},
    "IEEEST": {"t1": "t2", "t3": "t4", "t5": "t6"},
    "ST2CUT": {"t3": "t4", "t5": "t6", "t7": "t8", "t9": "t10"},
}
_EXCITERS_LEADS = {"tc": "tb", "tc1": "tb1", "kf": "tf"}
_SAME_REACTANCE = 0.1  # as a share of X''d
BUS_SIGNALS = (2, 5, 6)  # the stabiliser inputs that may come from another bus


def record_unused(
    source: Source, kind: str, lines: Sequence[int], columns: Mapping[str, np.ndarray]
) -> None:
    """Record the values of one model's records that matter to their author and not to a run."""

    def differs(field: str, neutral: Any) -> np.ndarray:
        return columns[field] != neutral

    element = f"{kind} at line"
    record_ignored(source, LEDGERS[kind], element, lines, differs)
    for rows, words in _without_effect(kind, columns):
        if rows.any():
            which = listing(np.asarray(lines)[rows])
            source.omit(f"{element} {which} {words}.", Topic.DYNAMICS)


def _without_effect(kind: str, of: Mapping[str, np.ndarray]) -> Iterator[tuple[np.ndarray, str]]:
    """The rows in which a value that is modelled elsewhere does nothing, and why."""
    for lead, lag in _LEADS.get(kind, _EXCITERS_LEADS).items():
        if lead in of and lag in of:
            words = f"has {lag} = 0, which bypasses its block, so {lead} is ignored"
            yield (of[lead] != 0) & (of[lag] == 0), words
    if "xd2" in of:
        # 1 is what a RAW record holds when it gives none.
        given = ~np.isin(of["_zx"], (0, 1))
        far = np.abs(of["_zx"] - of["xd2"]) > _SAME_REACTANCE * of["xd2"]
        yield given & far, "has an X''d that is not the case's ZSORCE, as PSS/E needs. X''d is used"
        negative = (of["s10"] < 0) | (of["s12"] < 0)
        yield negative, "has a negative saturation, so none is modelled"
    if "se1" in of:
        points = np.array([of[name] for name in ("e1", "se1", "e2", "se2")])
        no_curve = (points != 0).all(axis=0) & ((points < 0).any(axis=0) | (of["e1"] == of["e2"]))
        yield no_curve, "has saturation points that give no curve, so none is modelled"
    if "vos" in of:
        yield ~np.isin(of["vos"], (0, 1, 2)), "has a VOS other than 1 or 2, and 1 is used"
    for n in ("", "2"):
        if f"mode{n}" in of:
            remote = (of[f"_bus{n}"] != 0) & (of[f"_bus{n}"] != of["_own_bus"])
            words = "names a remote bus for a signal of its own machine, so the bus is ignored"
            yield remote & ~np.isin(of[f"mode{n}"], (0, *BUS_SIGNALS)), words
    if "partner" in of:
        second = sum(of[name] for name in ("k2", "k4", "k6", "k8")) != 0
        yield (
            second & (of["partner"] < 0),
            "has no second machine, so K2, K4, K6 and K8 are ignored",
        )
