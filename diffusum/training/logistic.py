"""Ridge logistic regression with the two sides weighted equally, so that its logit estimates the LLR."""

import numpy as np
from scipy import optimize, special

from diffusum.core.arrays import Floats


def logistic_losses(z0: Floats, z1: Floats) -> tuple[Floats, Floats]:
    """The loss of each normal and of each changed row."""
    return np.logaddexp(0, z0), np.logaddexp(0, -z1)


def fit_logistic(normal: Floats, changed: Floats, penalty: float) -> tuple[Floats, float]:
    """Weights and intercept that minimise the mean loss plus ½ penalty ‖weights‖²."""

    def objective(theta: Floats) -> tuple[float, Floats]:
        weights = theta[1:]
        z0, z1 = normal @ weights + theta[0], changed @ weights + theta[0]
        wrong0, wrong1 = special.expit(z0) / (2 * len(z0)), special.expit(-z1) / (2 * len(z1))
        loss = sum(part.mean() for part in logistic_losses(z0, z1)) / 2 + penalty * weights @ weights / 2
        return float(loss), np.r_[wrong0.sum() - wrong1.sum(), wrong0 @ normal - wrong1 @ changed + penalty * weights]

    options = {"maxiter": 100, "ftol": 1e-11, "gtol": 1e-9}
    theta = optimize.minimize(objective, np.zeros(normal.shape[1] + 1), jac=True, method="L-BFGS-B", options=options).x
    return theta[1:], float(theta[0])


def recalibration(z0: Floats, z1: Floats) -> tuple[float, float]:
    """(a, b) that make a·Z + b a likelihood ratio on these held-out values (Platt, 1999). 0 < a ≤ 1.5."""
    if not (len(z0) and len(z1)):
        return 1e-9, 0.0
    middle = float(np.median(z0) + np.median(z1)) / 2
    unit = float(np.mean(np.abs(z0 - middle)) + np.mean(np.abs(z1 - middle))) + 1e-12
    weights, intercept = fit_logistic((z0[:, None] - middle) / unit, (z1[:, None] - middle) / unit, 1e-9)
    slope = float(weights[0]) / unit
    if slope <= 0:
        return 1e-9, 0.0
    shrink = min(1.0, 1.5 / slope)
    return shrink * slope, shrink * (intercept - slope * middle)
