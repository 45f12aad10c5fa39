"""Fills the training rows' missing values for fitting. Calibration sees them missing, as the service will."""

import numpy as np

from diffusum.core.arrays import Floats
from diffusum.preprocess.conditioner import fill_rows
from diffusum.training.covariance import choose_shrinkage, covariance, precision

_ROUNDS = 8
_MOST_FEATURES_WITH_NEIGHBOURS = 100


def impute(x: Floats, seed: int) -> Floats:
    """Draw each missing value from a Gaussian given its row and the rows on either side (stochastic EM).

    Drawing, where a mean would be simpler, keeps variances and correlations as they are.
    """
    missing = np.isnan(x)
    if not missing.any():
        return x
    width = x.shape[1]
    rng = np.random.default_rng(seed)
    filled = x.copy()
    for j in np.flatnonzero(missing.any(0)):
        gone = missing[:, j]
        filled[gone, j] = np.interp(np.flatnonzero(gone), np.flatnonzero(~gone), x[~gone, j])
    moving = np.ptp(filled, axis=0) > 0
    shifts = (0, 1, -1) if width <= _MOST_FEATURES_WITH_NEIGHBOURS else (0,)
    holed = np.flatnonzero(missing.any(1))
    absent = np.hstack([np.roll(missing, shift, axis=0)[holed] for shift in shifts])
    for _ in range(_ROUNDS):
        mean = filled.mean(0)
        stacked = np.hstack([np.roll(filled - mean, shift, axis=0) for shift in shifts])
        joint = covariance(stacked, choose_shrinkage(stacked))
        # Matheron's rule: a draw, plus the conditional mean of what the draw got wrong.
        draws = rng.standard_normal((len(holed), len(joint))) @ np.linalg.cholesky(joint).T
        errors = stacked[holed] - draws
        fill_rows(errors, (~absent).astype(float), precision(joint))
        filled[holed] = np.where(missing[holed] & moving, mean + (draws + errors)[:, :width], filled[holed])
    return filled
