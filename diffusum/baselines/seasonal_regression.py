"""A stream's own daily pattern, and its own answer to the context, by recursive least squares.

With terms φ, weights β and their covariance P in units of the noise, a row's distance from φ·β has the variance
1 + φᵀPφ. Dividing by its root makes the first rows of a day, a weekend or a load as calm as any later ones.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Flags, Floats, compiled

_PRIOR_VARIANCE = 1e6


class Regressors(NamedTuple):
    terms: Floats
    """[n, m]; m is 0 where streams have no habits."""
    spreads: Floats
    """[n, d] relative to the usual."""
    anew: Flags
    """[n] whether what was learned before this row is void."""

    @classmethod
    @cache
    def none(cls) -> "Regressors":
        return cls(np.empty((0, 0)), np.empty((0, 0)), np.empty(0, np.bool_))


def words(terms: int, width: int) -> int:
    """A row for each term: its part of P, and then of β."""
    return terms * (terms + width)


@compiled
def forget(table: Floats) -> None:
    for a in range(len(table)):
        for b in range(table.shape[1]):
            table[a, b] = _PRIOR_VARIANCE * (a == b)


@compiled
def expect(table: Floats, terms: Floats, products: Floats) -> float:
    """`products` gets Pφ and then φ·β. Gives φᵀPφ."""
    doubt = 0.0
    for b in range(len(products)):
        products[b] = 0.0
    for a in range(len(terms)):
        for b in range(len(products)):
            products[b] += terms[a] * table[a, b]
    for a in range(len(terms)):
        doubt += terms[a] * products[a]
    return max(doubt, 0.0)


@compiled
def learn(table: Floats, products: Floats, errors: Floats, gain: float) -> None:
    count = len(table)
    for a in range(count):
        for b in range(count):
            table[a, b] -= gain * (products[a] * products[b])
        for j in range(len(errors)):
            table[a, count + j] += gain * products[a] * errors[j]
