"""AC, DC and frequency power flow, with controls and continuation."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from pfjax.powerflow.diagnosis import Explanation
    from pfjax.powerflow.freezing import freeze_devices
    from pfjax.powerflow.frequency import DroopBase, FrequencySolution
    from pfjax.powerflow.jacobian_blocks import (
        JacobianBlocks,
        analytic_jacobian,
        jacobian,
        mismatch,
    )
    from pfjax.powerflow.margin import Loadability, LoadabilityStatus
    from pfjax.powerflow.multi_terminal import MultiTerminalFlow, multi_terminal_flow
    from pfjax.powerflow.sensitivities import Sensitivity

# One study should not wait for the imports of the others.
__getattr__, _, _ = lazy_loader.attach(
    __name__,
    None,
    {
        "diagnosis": ["Explanation"],
        "freezing": ["freeze_devices"],
        "frequency": ["DroopBase", "FrequencySolution"],
        "jacobian_blocks": ["JacobianBlocks", "analytic_jacobian", "jacobian", "mismatch"],
        "margin": ["Loadability", "LoadabilityStatus"],
        "multi_terminal": ["MultiTerminalFlow", "multi_terminal_flow"],
        "sensitivities": ["Sensitivity"],
    },
)

__all__ = [
    "DroopBase",
    "Explanation",
    "FrequencySolution",
    "JacobianBlocks",
    "Loadability",
    "LoadabilityStatus",
    "MultiTerminalFlow",
    "Sensitivity",
    "analytic_jacobian",
    "freeze_devices",
    "jacobian",
    "mismatch",
    "multi_terminal_flow",
]
