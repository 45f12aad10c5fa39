"""Twins of the kernels in `detectors/self_scaling/`, and of `detectors/tail_model.py`."""

from datetime import UTC, datetime, timedelta

import numpy as np
from scipy import signal, stats

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def date_of(seconds):
    return EPOCH + timedelta(seconds=float(seconds))


def cusum(z):
    """Y = max(0, Y + Z) in closed form, the total less its lowest value so far; and the rows since Y was zero."""
    totals = np.cumsum([0, *np.nan_to_num(z)])
    sums, rows = totals - np.minimum.accumulate(totals), np.arange(len(totals))
    return sums[1:], (rows - np.maximum.accumulate(rows * (sums == 0)))[1:]


def member_z(offsets, scale, span, k):
    return k / (2 * span - 1) * (offsets / scale - k / 2)


def exponential_average(values, span):
    """Of the values that are present, starting from zero."""
    return signal.lfilter([1 / span], [1, 1 / span - 1], values[~np.isnan(values)])


def fading_mean(values, memory):
    """The plain mean of the first `memory` values. Each later one takes 1 / memory of the weight."""
    rates = 1 / np.minimum(np.arange(1, len(values) + 1), memory)
    return np.average(values, axis=0, weights=[rate * np.prod(1 - rates[t + 1 :]) for t, rate in enumerate(rates)])


def upper_scale(averages):
    """The σ of the centred Gaussian whose upper side has the same eighth moment."""
    return (np.mean(np.maximum(averages, 0) ** 8) / (stats.norm.moment(8) / 2)) ** (1 / 8)


def hourly_line(days, slope_prior, memory):
    """(level, slope) of one hour, from each day's (places, values).

    It is the fading mean of the days' least-squares lines. A ridge draws each day's slope towards the mean so far.
    """
    lines, line, root = [], (0, 0), np.sqrt(slope_prior)
    for places, values in days:
        design = np.vstack([np.vander(places, 2, increasing=True), [0, root]])
        lines.append(np.linalg.lstsq(design, [*values, root * line[1]])[0])
        line = fading_mean(lines, memory)
    return line


def ridge_residuals(x, ridge):
    """[n, d] what a ridge regression on the others leaves of each column. The penalty is relative to variance."""
    residuals = np.empty_like(x)
    for j in range(x.shape[1]):
        others = np.delete(x, j, axis=1)
        design = np.vstack([others, np.diag(np.sqrt(ridge * (others**2).sum(0)))])
        weights = np.linalg.lstsq(design, np.r_[x[:, j], np.zeros(others.shape[1])])[0]
        residuals[:, j] = x[:, j] - others @ weights
    return residuals


def movements(values, memory):
    """Fading sums over the steps: the number of rises, the distance risen, and the distance fallen."""
    steps = np.diff(values)
    weights = (1 - 1 / memory) ** np.arange(len(steps))[::-1]
    return weights @ (steps > 0), weights @ steps.clip(min=0), weights @ -steps.clip(max=0)


def log_run_length(score, rows_apart, scale):
    """The true surprise of a score, if a peak comes every `rows_apart` rows and its height is exponential."""
    return np.log(rows_apart) - stats.expon.logsf(score, scale=scale)
