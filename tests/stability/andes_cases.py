"""What a comparison with ANDES needs, here and in experiments/modes_andes.py."""

import numpy as np


def least_damped(values, count=20):
    """The oscillatory modes among these eigenvalues, least damped first."""
    values = values[(values.imag > 0.01) & (np.abs(values) < 1e4)]
    return values[np.argsort(-values.real / np.abs(values))][:count]


def as_in_andes(models):
    """The models with ANDES's departures from the usual definitions."""
    if "EXDC2" in models:
        models = models.replace("EXDC2", speed_scales=True, limits_scale=False)
    if "IEEEX1" in models:
        models = models.replace("IEEEX1", limits_scale=True)
    if "ESDC2A" in models:
        ke = np.asarray(models["ESDC2A"].ke)
        unlimited = {"vrmax": np.inf, "vrmin": -np.inf}
        models = models.replace("ESDC2A", tr=0.0, ke=np.where(ke == 0, 1e-12, ke), **unlimited)
    if "IEEEG1" in models:
        shares = {f"k{n}": np.asarray(getattr(models["IEEEG1"], f"k{n}")) for n in range(1, 9)}
        total = sum(shares.values())
        models = models.replace("IEEEG1", **{name: k / total for name, k in shares.items()})
    return models
