"""A stream's own daily pattern, and its own response to the context, by recursive least squares.

With terms φ, weights β and their covariance P in units of the noise, a row's distance from φ·β has the variance
1 + φᵀPφ. Dividing by its root makes the first rows of a day, a weekend or a load as calm as any later ones.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Flags, Floats, compiled


class Regressors(NamedTuple):
    terms: Floats
    """[n, m]; m is 0 where streams have no regression."""
    spreads: Floats
    """[n, d] relative to the usual."""
    anew: Flags
    """[n] whether what was learned before this row is void."""

    @classmethod
    @cache
    def none(cls) -> "Regressors":
        return cls(np.empty((0, 0)), np.empty((0, 0)), np.empty(0, np.bool_))


class Regression(NamedTuple):
    covariance: Floats  # [m, m] P
    weights: Floats  # [d, m] β
    gains: Floats  # [m] Pφ, for the present row
    forecast: Floats  # [d] φ·β, for the present row


@compiled
def forget(covariance: Floats, weights: Floats, prior_variance: float) -> None:
    weights[:] = covariance[:] = 0.0
    for a in range(len(covariance)):
        covariance[a, a] = prior_variance


@compiled
def predict(regression: Regression, terms: Floats) -> float:
    """Fills in the gains and the forecast, and gives the leverage φᵀPφ."""
    (covariance, weights, gains, forecast), leverage = regression, 0.0
    gains[:] = forecast[:] = 0.0
    for a in range(len(terms)):
        for b in range(len(terms)):
            gains[b] += terms[a] * covariance[a, b]
        for j in range(len(forecast)):
            forecast[j] += terms[a] * weights[j, a]
    for a in range(len(terms)):
        leverage += terms[a] * gains[a]
    return max(leverage, 0.0)


@compiled
def update(regression: Regression, errors: Floats, rate: float) -> None:
    covariance, weights, gains, _ = regression
    for a in range(len(gains)):
        for b in range(len(gains)):
            covariance[a, b] -= rate * (gains[a] * gains[b])
        for j in range(len(errors)):
            weights[j, a] += rate * gains[a] * errors[j]
