"""Twin of `preprocess/conditioner.py`."""

import numpy as np


def clip(x):
    return np.clip(x, -1e6, 1e6)


def filled(x, known, precision):
    """The other entries get their Gaussian mean given the known ones: Σ_MO Σ_OO⁻¹ x_O."""
    covariance, x = np.linalg.inv(precision), x.copy()
    x[~known] = covariance[np.ix_(~known, known)] @ np.linalg.solve(covariance[np.ix_(known, known)], x[known])
    return clip(x)


def planes(fit, rows, breaks):
    """[n, 4, d]: level, innovation, step and presence."""
    width, depth = rows.shape[1], max(fit.lags, 1)
    matrices = fit.lag_weights.reshape(fit.lags, width, width)
    past, result = [np.zeros(width)] * depth, []
    for t, row in enumerate(rows):
        present, complete = ~np.isnan(row), np.zeros(width, bool)
        if t >= depth and not breaks[t - depth + 1 : t + 1].any():
            complete = ~np.isnan(rows[t - depth : t + 1]).any(axis=0)
        forecast = fit.intercept + sum(past[-lag] @ matrix for lag, matrix in enumerate(matrices, 1))
        level = filled(clip((row - fit.centre) / fit.scale), present, fit.level_precision)
        innovation = filled(clip((level - forecast) / fit.innovation_scale), complete, fit.innovation_precision)
        result.append([level, innovation, np.where(complete, level - past[-1], 0), 1.0 * present + complete])
        past.append(np.where(present, level, clip(forecast + innovation * fit.innovation_scale)))
    return np.array(result)
