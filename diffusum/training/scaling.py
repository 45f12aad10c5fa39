"""Puts the members of a bank on one scale, so that one threshold is fair to all. Z_km = k² Z_m allows it."""

import numpy as np
from scipy import optimize, special

from diffusum.core.arrays import Floats
from diffusum.detectors.dependence import dependence
from diffusum.errors import TrainingError


def bounded_scale(z: Floats) -> float:
    """The largest λ ≤ 1 with mean exp(λZ) ≤ 1 over normal z, lowered further if its rows are dependent."""
    if z.mean() >= 0:
        raise TrainingError("The statistic does not drift down on the normal rows, so it would alarm on them.")

    def excess(log_scale: float) -> float:
        return float(special.logsumexp(np.exp(log_scale) * z) - np.log(len(z)))

    gaussian = float(-2 * z.mean() / (z.var() + 1e-300))
    lowest = np.log(min(gaussian, 1.0) * 1e-4)
    scale = 1.0 if excess(0) <= 0 else float(np.exp(optimize.brentq(excess, lowest, 0))) * (1 - 1e-9)
    inflation = float(dependence(z[:, None])[0][0])
    return min(scale, gaussian / inflation) if inflation > 1 else scale
