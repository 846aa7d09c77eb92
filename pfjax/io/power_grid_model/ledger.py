"""What becomes of each component and attribute of power-grid-model's input data."""

import itertools

from pfjax.grid.origin import Topic
from pfjax.io.ledger import Ledger, harmless, modelled, recorded

_BRANCH = "id from_node to_node from_status to_status"
_TAPS = "tap_side tap_pos tap_min tap_max tap_nom tap_size"
_ESTIMATION = "Only state estimation reads a sensor."
_POWER_SENSOR = "measured_terminal_type power_sigma p_measured q_measured p_sigma q_sigma"
_VOLTAGE_SENSOR = "u_sigma u_measured u_angle_measured"
_CURRENT_SENSOR = """measured_terminal_type angle_measurement_type i_sigma i_angle_sigma i_measured
    i_angle_measured"""


def _each(*parts: str) -> str:
    """Every name that has one word of each part."""
    return " ".join(map("".join, itertools.product(*map(str.split, parts))))


LEDGERS: dict[str, Ledger] = {
    "node": modelled("id u_rated"),
    "line": modelled(f"{_BRANCH} i_n {_each('r x c tan', '0 1')}"),
    "asym_line": modelled(
        f"""{_BRANCH} i_n c0 c1 {_each("r_ x_ c_", "aa ba bb ca cb cc")}
        {_each("r_ x_", "na nb nc nn")}"""
    ),
    "link": modelled(_BRANCH),
    "transformer": modelled(
        f"""{_BRANCH} {_TAPS} u1 u2 sn uk pk i0 p0 i0_zero_sequence p0_zero_sequence clock
        {_each("uk pk", "_min _max")} {_each("winding r_grounding x_grounding", "_from _to")}"""
    ),
    "three_winding_transformer": modelled(
        f"""id {_TAPS} i0 p0 clock_12 clock_13 {_each("uk_ pk_", "12 13 23")}
        {_each("node_ status_ u sn_ winding_ r_grounding_ x_grounding_", "1 2 3")}
        {_each("uk_ pk_", "12 13 23", "_min _max")}"""
    ),
    "shunt": modelled("id node status g1 b1 g0 b0"),
    "source": modelled("id node status u_ref u_ref_angle sk rx_ratio z01_ratio"),
    **{
        kind: modelled("id node status type p_specified q_specified")
        for kind in _each("sym_ asym_", "load gen").split()
    },
    **{
        f"{symmetry}_{kind}_sensor": harmless(f"id measured_object {fields}", _ESTIMATION)
        for symmetry in ("sym", "asym")
        for kind, fields in (
            ("power", _POWER_SENSOR),
            ("voltage", _VOLTAGE_SENSOR),
            ("current", _CURRENT_SENSOR),
        )
    },
    "fault": {
        **recorded("status", "a fault to be applied", Topic.SHORT_CIRCUIT),
        **harmless("id fault_type fault_phase fault_object r_f x_f", "Its status is recorded."),
    },
    "transformer_tap_regulator": {
        **recorded("status", "tap control, so each tap stays at its tap_pos", Topic.NETWORK),
        **harmless(
            f"""id regulated_object control_side u_set u_band
            {_each("line_drop_compensation_", "r x")}""",
            "Its status is recorded.",
        ),
    },
}
# power-grid-model itself has no asymmetric model of these.
REFUSED = ("generic_branch",)
