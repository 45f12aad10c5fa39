"""Covariances that stay invertible with few rows, and with constant or duplicated columns."""

import numpy as np
from scipy.sparse import csgraph

from diffusum.core.arrays import Floats
from diffusum.training.samples import folds

_SHRINKAGES = np.geomspace(1e-6, 1, 19)
_SMALLEST_VARIANCE = 1e-12
_CLEAR_CORRELATION = 4.0  # standard errors


def covariance(centred: Floats, shrinkage: float) -> Floats:
    """(1 − ε) S + ε diag(S). A column that never moves is given variance 1, the unit of its scale."""
    return _shrunk(centred.T @ centred, len(centred), shrinkage)


def _shrunk(scatter: Floats, rows: int, shrinkage: float) -> Floats:
    variances = np.where(scatter.diagonal() > rows * _SMALLEST_VARIANCE, scatter.diagonal() / rows, 1.0)
    shrunk = (1 - shrinkage) * scatter / rows
    # Groups with no clear correlation between them get none, so that one's outliers stay out of the other's residuals.
    linked = scatter**2 > _CLEAR_CORRELATION**2 * rows * np.outer(variances, variances)
    group = csgraph.connected_components(linked, directed=False)[1]
    shrunk[group[:, None] != group] = 0
    np.fill_diagonal(shrunk, variances)
    return shrunk


def choose_shrinkage(centred: Floats) -> float:
    """The ε whose Gaussian gives held-out blocks the highest likelihood."""
    rows = len(centred)
    scatters = [(centred[fold].T @ centred[fold], fold.stop - fold.start) for fold in folds(rows)]
    total = np.sum([scatter for scatter, _ in scatters], axis=0)
    losses = np.zeros(len(_SHRINKAGES))
    for scatter, size in scatters:
        fitted = _shrunk(total - scatter, rows - size, 0.0)
        unit = np.sqrt(np.outer(fitted.diagonal(), fitted.diagonal()))
        values, vectors = np.linalg.eigh(fitted / unit)
        seen = ((scatter / unit @ vectors) * vectors).sum(0)
        expected = np.outer(1 - _SHRINKAGES, values.clip(0)) + _SHRINKAGES[:, None]
        losses += (size * np.log(expected) + seen / expected).sum(1)
    return float(_SHRINKAGES[losses.argmin()])


def precision(matrix: Floats) -> Floats:
    unit = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    inverse = np.linalg.inv(matrix / unit) / unit
    symmetric: Floats = (inverse + inverse.T) / 2
    return symmetric


def whitening(matrix: Floats) -> Floats:
    """W with Wᵀ V W = I, whose columns stay as near to the original features as can be."""
    spread = np.sqrt(matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix / np.outer(spread, spread))
    whitener: Floats = (vectors / np.sqrt(values)) @ vectors.T / spread[:, None]
    return whitener
