"""The verdict of a small-signal study."""

from pfjax.numerics.status import Status


class ModeStatus(Status):
    """The verdict on small-signal stability. It covers the modes outside a band too."""

    STABLE = 0
    MARGINAL = 1  # a mode neither grows nor decays
    UNPROVEN = 2  # no growing mode was found, by a solver that does not find all
    UNSTABLE = 3
    NOT_CONVERGED = 4  # modes may be missing
    NO_POWER_FLOW = 5
