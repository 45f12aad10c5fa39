"""A ridge vector autoregression whose order and penalties are chosen on held-out blocks.

Each column's own autoregression comes first. The ridge shrinks towards that, not towards zero, so
other columns are used only as far as they help on held-out rows.
"""

from dataclasses import dataclass

import numpy as np

from diffusum.core.arrays import Flags, Floats, Ints
from diffusum.training.samples import folds

_ORDERS = (1, 2, 3, 4, 6, 8)
_MOST_REGRESSORS = 512
_PENALTIES = np.array([1e9, 3, 1, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4])  # for each row, strongest first
_ROWS_AT_ONCE = 8192
_MANY_FEATURES, _LEAST_GAIN = 128, 1e-3


@dataclass(frozen=True)
class Forecast:
    intercept: Floats  # [d]
    lag_weights: Floats  # [lags · d, d]


def fit_forecasts(level: Floats, ages: Ints, wandering: Flags) -> list[Forecast]:
    """One forecast for each fold, fitted without it, and last one fitted on all rows.

    `wandering` columns enter by their steps alone, so no forecast depends on where they have got to.
    """
    width = level.shape[1]
    series = np.where(wandering, level - np.roll(level, 1, axis=0), level)
    first = int(wandering.any())
    spread = series[ages >= first].std(0) if (ages >= first).any() else np.ones(width)
    spread = np.where(spread > 1e-9, spread, 1.0)
    series /= spread

    longest = min(_MOST_REGRESSORS // width, len(level) // 40, int(np.median(ages)) // 2)
    orders = [0] + [order for order in _ORDERS if order <= max(longest, int(np.median(ages) > 1))]
    grams = [_gram(series, ages >= first + orders[-1], fold, orders[-1]) for fold in folds(len(level))]
    total = np.sum(grams, axis=0)

    errors = [np.sum([_errors(gram, _solve(total - gram, width, order)) for gram in grams], axis=0) for order in orders]
    losses = [np.log(error / total[0, 0] + 1e-9) for error in errors]
    # A weaker penalty, or a further lag, has to win by more than chance.
    margin = 4 / total[0, 0]
    picks = [(loss <= loss.min(0) + margin).argmax(0) for loss in losses]
    scores = np.array([loss[pick, np.arange(width)].sum() for loss, pick in zip(losses, picks, strict=True)])
    tolerance = 0.002 + 2 * margin + 0.02 * (scores[0] - scores.min())
    best = int((scores <= scores.min() + tolerance).argmax())

    if width > _MANY_FEATURES and losses[best][0].sum() - scores[best] < _LEAST_GAIN * width:
        picks[best][:] = 0  # among so many, a few gain from the others by chance

    def forecast(gram: Floats) -> Forecast:
        weights = _solve(gram, width, orders[best])[picks[best], :, np.arange(width)].T
        if width > _MANY_FEATURES and not picks[best].any():
            weights[1:] *= np.tile(np.eye(width), (orders[best], 1))  # the rest are next to nothing, and cost d² a row
        return _in_levels(weights, spread, wandering)

    return [forecast(gram) for gram in [*(total - gram for gram in grams), total]]


def _gram(series: Floats, usable: Flags, fold: slice, order: int) -> Floats:
    """The Gram matrix of [1, y_t, y_{t−1}, …, y_{t−order}]."""
    rows = np.flatnonzero(usable[fold]) + fold.start
    size = 1 + (order + 1) * series.shape[1]
    gram = np.zeros((size, size))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        t = rows[start : start + _ROWS_AT_ONCE]
        design = np.hstack([np.ones((len(t), 1)), *(series[t - lag] for lag in range(order + 1))])
        gram += design.T @ design
    return gram


def _solve(gram: Floats, width: int, order: int) -> Floats:
    """Weights [penalties, 1 + order · d, d], the intercept first."""
    end = 1 + (order + 1) * width
    count = max(gram[0, 0], 1)
    mean = gram[0, 1:end] / count
    moments = gram[1:end, 1:end] / count - np.outer(mean, mean)
    past, cross = moments[width:, width:], moments[width:, :width]

    own = np.zeros_like(cross)
    for j in range(width):
        own[j::width, j] = np.linalg.solve(past[j::width, j::width] + 1e-4 * np.eye(order), cross[j::width, j])
    values, vectors = np.linalg.eigh(past)
    left = vectors.T @ (cross - past @ own)
    weights = own + vectors @ (left / (values.clip(0) + _PENALTIES[:, None])[:, :, None])
    return np.concatenate([(mean[:width] - mean[width:] @ weights)[:, None], weights], axis=1)


def _errors(gram: Floats, weights: Floats) -> Floats:
    """Sums of squared errors [penalties, d] on the rows behind `gram`."""
    width = weights.shape[2]
    now = np.arange(1, 1 + width)
    inputs = np.r_[0, 1 + width : width + weights.shape[1]]
    explained = weights * (2 * gram[np.ix_(inputs, now)] - gram[np.ix_(inputs, inputs)] @ weights)
    errors: Floats = (gram[now, now] - explained.sum(1)).clip(0)
    return errors


def _in_levels(weights: Floats, spread: Floats, wandering: Flags) -> Forecast:
    width = len(spread)
    lags = weights[1:].reshape(-1, width, width) * spread / spread[:, None]
    if wandering.any():
        nothing = np.zeros((1, width, width))
        lags = np.concatenate([lags, nothing]) - np.concatenate([nothing, lags * wandering[:, None]])
        lags[0] += np.diag(wandering)
    return Forecast(weights[0] * spread, np.ascontiguousarray(lags.reshape(-1, width)))
