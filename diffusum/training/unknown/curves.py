"""Learns each feature's mean and spread given the others, where held-out rows show that a curve fits far better.

The units' centres are spread over the rows, so all that is fitted is a ridge regression, and every fold's fit comes
from the same Gram matrices.
"""

from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Flags, Floats, Ints
from diffusum.models.conditionals import Conditionals
from diffusum.preprocess.conditioner import LEVEL
from diffusum.training.conditioning import Conditioning
from diffusum.training.samples import FOLDS, folds
from diffusum.training.unknown.local import Local, described

_FEWEST_ROWS, _MOST_ROWS, _MOST_FEATURES, _FEWEST_VALUES = 500, 20_000, 128, 20
_PARTNERS, _BINS, _LEAST_DEPENDENCE = 6, 16, 0.05
_UNITS, _CENTRE_ROWS = 96, 2000
_REACHES = (2.0, 6.0, 0.7, 0.25)  # of a unit, in standard deviations
_RIDGES = np.geomspace(1e-2, 1e-10, 9)  # for each row
_SPREAD_RIDGE = 3e-3
_PROMISING, _SHARPER = 1.1, 1.25  # the factor by which the held-out misses must shrink
_DOUBT = 2.0  # standard errors of the mean, since a CUSUM adds up an error that lasts
_AS_GOOD = 1.02
_MEAN_LOG_MISS = -0.635  # of a standard Gaussian


class _Curve(NamedTuple):
    projection: Floats  # [d, P]
    centres: Floats  # [H, P]
    weights: Floats  # [folds + 1, 1 + d + H]
    misses: Floats  # [n] held out
    ridge: float


def fit_curves(conditioning: Conditioning) -> Local | None:
    """A wandering column is read only if every fold is better for it, as where a machine seldom changes its load."""
    level, usable = conditioning.complete[LEVEL], ~(conditioning.constant | conditioning.standby)
    if len(level) < _FEWEST_ROWS or not 2 <= usable.sum() <= _MOST_FEATURES:
        return None
    stride = -(-len(level) // _MOST_ROWS)
    x, found = level[::stride, usable], {}
    dependence, real = _dependence(x), conditioning.planes[::stride, LEVEL][:, usable]
    for j in range(x.shape[1]):
        partners = np.argsort(-dependence[j])[:_PARTNERS]
        partners = partners[dependence[j, partners] > _LEAST_DEPENDENCE]
        if len(partners) and len(np.unique(real[:, j])) > _FEWEST_VALUES and (curve := _best_curve(x, j, partners)):
            found[j] = curve
    if not found:
        return None
    read, targets = np.flatnonzero(usable), np.array(list(found))
    return described(conditioning, read, read[targets], _as_modules(x, targets, list(found.values())))


def involved(curves: Local | None) -> Ints:
    """The features that have a curve, and those that it is a function of."""
    if curves is None:
        return np.empty(0, np.int64)
    return np.union1d(curves.features, curves.read[curves.score.get_buffer("projections").numpy().any((0, 2))])


def _dependence(x: Floats) -> Floats:
    """[j, k]: the share of x_j, or of its size, that bins of x_k explain; or their squared partial correlation."""
    x = (x - x.mean(0)) / x.std(0).clip(1e-12)
    sizes = np.abs(x) - np.abs(x).mean(0)
    both, shares = np.hstack([x, sizes / sizes.std(0).clip(1e-12)]), np.zeros((x.shape[1], x.shape[1]))
    for k, column in enumerate(x.T):
        bins = np.quantile(column, np.arange(1, _BINS) / _BINS).searchsorted(column) == np.arange(_BINS)[:, None]
        shares[:, k] = ((bins @ both) ** 2 / bins.sum(1, keepdims=True).clip(1)).sum(0).reshape(2, -1).max(0) / len(x)
    precision = np.linalg.inv(x.T @ x / len(x) + 1e-6 * np.eye(x.shape[1]))
    shares += precision**2 / np.outer(precision.diagonal(), precision.diagonal())
    np.fill_diagonal(shares, 0)
    return shares


def _best_curve(x: Floats, j: int, partners: Ints) -> _Curve | None:
    straight = _sizes(_ridge(_design(x, j, np.zeros((x.shape[1], 0)), np.zeros((0, 0))), x[:, j])[1])
    projection = np.zeros((x.shape[1], _PARTNERS))
    projection[partners, np.arange(len(partners))] = 1
    centres = _spread_centres(x[:: max(len(x) // _CENTRE_ROWS, 1)] @ projection)
    curves = []
    for reach in _REACHES:
        design = _design(x, j, projection / reach, centres / reach)
        curves.append(_Curve(projection / reach, centres / reach, *_ridge(design, x[:, j])))
        if _sizes(curves[0].misses).mean() * _PROMISING > straight.mean():
            return None
    least = min(_sizes(curve.misses).mean() for curve in curves)
    as_good = [curve for curve in curves if _sizes(curve.misses).mean() <= _AS_GOOD * least]
    best = min(as_good, key=lambda curve: float(curve.projection.max()))  # the smoothest
    sizes = _sizes(best.misses)
    return best if sizes.mean() * _SHARPER < straight.mean() and (sizes < straight).all() else None


def _sizes(misses: Floats) -> Floats:
    """The mean miss in each fold."""
    return np.array([np.abs(misses[fold]).mean() for fold in folds(len(misses))])


def _spread_centres(inputs: Floats) -> Floats:
    """Each next centre is the row furthest from those so far."""
    chosen, squares = [0], ((inputs - inputs[0]) ** 2).sum(1)
    while len(chosen) < _UNITS:
        chosen.append(int(squares.argmax()))
        squares = np.minimum(squares, ((inputs - inputs[chosen[-1]]) ** 2).sum(1))
    return inputs[chosen]


def _design(x: Floats, j: int, projection: Floats, centres: Floats) -> Floats:
    inputs = x @ projection
    squares = (inputs**2).sum(1, keepdims=True) + (centres**2).sum(1) - 2 * inputs @ centres.T
    others: Flags = np.arange(x.shape[1]) != j
    return np.hstack([np.ones((len(x), 1)), x * others, np.exp(-squares.clip(0, 50))])


def _ridge(design: Floats, y: Floats, ridges: Floats = _RIDGES) -> tuple[Floats, Floats, float]:
    """Weights without each fold and with all, and the held-out misses, at the ridge that leaves those smallest."""
    parts = folds(len(y))
    grams, pulls = (np.array([design[fold].T @ other[fold] for fold in parts]) for other in (design, y))
    weights = []
    for gram, pull in zip([*grams, 0], [*pulls, 0], strict=True):
        values, vectors = np.linalg.eigh(grams.sum(0) - gram)
        weights.append(
            vectors @ ((vectors.T @ (pulls.sum(0) - pull))[:, None] / (values.clip(0)[:, None] + len(y) * ridges))
        )
    misses = y[:, None] - np.concatenate([design[fold] @ own for fold, own in zip(parts, weights, strict=False)])
    errors = np.abs(misses).mean(0)
    best = int((errors <= 1.005 * errors.min()).argmax())  # the smoothest that does as well
    return np.array(weights)[:, :, best], misses[:, best], float(ridges[best])


def _jackknife(design: Floats, y: Floats, curve: _Curve) -> Floats:
    """[folds + 1, terms, folds]: for each fit, how it changes without each further fold, scaled to its own error."""
    grams, pulls = (np.array([design[fold].T @ other[fold] for fold in folds(len(y))]) for other in (design, y))
    changes, penalty = np.zeros((FOLDS + 1, design.shape[1], FOLDS)), len(y) * curve.ridge * np.eye(design.shape[1])
    for fit, dropped in np.ndindex(FOLDS + 1, FOLDS):
        kept = ~np.isin(range(FOLDS), (fit, dropped))
        changes[fit, :, dropped] = (
            np.linalg.solve(grams[kept].sum(0) + penalty, pulls[kept].sum(0)) - curve.weights[fit]
        )
    return _DOUBT * changes


def _as_modules(x: Floats, targets: Ints, curves: list[_Curve]) -> list[Conditionals]:
    """The log spread is a regression on the same units, of the logarithm of the held-out misses."""
    outputs, limits, width = [], [], x.shape[1]
    for j, curve in zip(targets.tolist(), curves, strict=True):
        design, sizes = _design(x, j, curve.projection, curve.centres), np.abs(curve.misses)
        logs = np.log(sizes.clip(max(0.02 * np.quantile(sizes, 0.25), 1e-9))) - _MEAN_LOG_MISS
        spreads = _ridge(design, logs - logs.mean(), _SPREAD_RIDGE * np.geomspace(100, 0.01, 5))[0]
        spreads[:, 0] += logs.mean()
        outputs.append(np.dstack([curve.weights, spreads, _jackknife(design, x[:, j], curve)]))
        outputs[-1][:, 1 + j] = 0  # where rounding leaves a trace
        limits.append(np.quantile(design @ spreads[-1], [0.02, 0.999]))
    projections, centres = (np.array([curve[part] for curve in curves]) for part in range(2))
    bounds = np.array(limits).T[:, :, None]
    return [
        Conditionals(targets, projections, centres, fit[:, 1 : 1 + width], fit[:, 1 + width :], fit[:, :1], bounds)
        for fit in np.stack(outputs, 1)
    ]
