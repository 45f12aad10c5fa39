"""What the other features don't explain of each: its score under a Gaussian whose covariance the stream learns.

    residual_j = Σ_k (P_jk / P_jj) e_k,        P = the inverse of the covariance

Features are related within groups of 16 consecutive ones, so that memory and time grow with their number and not with
its square. The weights change only now and then, and not while evidence is being gathered.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from diffusum.core.arrays import Floats, compiled, lean
from diffusum.core.schema import struct

GROUP = 16


@struct
class Tuning:
    memory_rows: float = 4000
    first_rows: float = 512
    refit_rows: float = 128
    ridge: float = 0.003  # exact copies may drift a little apart without it being news
    most_unexplained: float = 0.5  # the share of its variance, beyond which a feature counts as unrelated
    most_deviations: float = 6  # as far as a row is learned


@struct
class Relation:
    rows: float
    average: float
    origin: float  # the average when the weights were fitted
    covariances: Annotated[Floats, float, GROUP]
    weights: Annotated[Floats, float, GROUP]  # all 0 if the feature is unrelated


@lean
def residual(relation: Relation, offsets: Floats, doubts: Floats, j: int, usual: float) -> float:
    """Of feature j. NaN if the `doubts` about the other features' offsets could account for its `usual` residual."""
    first, total, doubt = j - j % GROUP, 0.0, 0.0
    for k in range(GROUP):
        total += relation.weights[k] * offsets[first + k]
        doubt += abs(relation.weights[k]) * doubts[first + k] * (first + k != j)
    return total if doubt <= usual / 2 else np.nan


@lean
def observe(relation: Relation, offsets: Floats, j: int, tuning: Tuning) -> None:
    first, relation.rows = j - j % GROUP, min(relation.rows + 1, tuning.memory_rows)
    rate, own = 1 / relation.rows, offsets[j]
    relation.average += rate * own
    for k in range(GROUP):
        relation.covariances[k] += rate * (own * offsets[first + k] - relation.covariances[k])


@compiled
def refit(group: Sequence[Relation], tuning: Tuning) -> None:
    size = len(group)
    scales, matrix = np.zeros(size), np.zeros((size, size))
    for j in range(size):
        if group[j].rows >= tuning.first_rows and group[j].covariances[j] > 0:
            scales[j] = 1 / np.sqrt(group[j].covariances[j])
    for j in range(size):
        for k in range(size):
            # Of two features that have had different rows, the younger knows their relation.
            covariance = group[j].covariances[k] if group[j].rows <= group[k].rows else group[k].covariances[j]
            matrix[j, k] = 1 + tuning.ridge if j == k else min(max(covariance * scales[j] * scales[k], -1.0), 1.0)
    if not _invert(matrix):
        return
    for j in range(size):
        group[j].origin = group[j].average
        related = scales[j] > 0 and 1 / matrix[j, j] < tuning.most_unexplained
        for k in range(size):
            group[j].weights[k] = matrix[j, k] / matrix[j, j] * scales[k] / scales[j] if related else 0.0


@lean
def _invert(matrix: Floats) -> bool:
    """In place, by Gauss-Jordan elimination, which compiles far faster than LAPACK's call. False unless definite."""
    for p in range(len(matrix)):
        pivot, matrix[p, p] = matrix[p, p], 1.0
        if pivot < 1e-4:
            return False
        for k in range(len(matrix)):
            matrix[p, k] /= pivot
        for j in range(len(matrix)):
            if j != p:
                factor, matrix[j, p] = matrix[j, p], 0.0
                for k in range(len(matrix)):
                    matrix[j, k] -= factor * matrix[p, k]
    return True
