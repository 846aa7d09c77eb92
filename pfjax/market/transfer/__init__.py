"""Available transfer capability, and the correction of overloads that it rests on."""

from pfjax.market.transfer.capability import transfer_capability
from pfjax.market.transfer.correction import OverloadCorrection, correct_overloads
from pfjax.market.transfer.limit import TransferStatus
from pfjax.market.transfer.request import TransferMethod
from pfjax.market.transfer.result import TransferCapability
from pfjax.market.transfer.upgrades import TransferUpgrades, UpgradeKind, transfer_upgrades

__all__ = [
    "OverloadCorrection",
    "TransferCapability",
    "TransferMethod",
    "TransferStatus",
    "TransferUpgrades",
    "UpgradeKind",
    "correct_overloads",
    "transfer_capability",
    "transfer_upgrades",
]
