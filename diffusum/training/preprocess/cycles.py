"""Where there are no times: after how many rows the features repeat themselves."""

import numpy as np
from scipy import fft

from diffusum.core.arrays import Floats

_REPEATS, _STANDARD_ERRORS = 0.3, 4.5
_SHORTEST_ROWS = 20  # a shorter cycle is within reach of the lags
_NEARLY = 0.6
_FEWEST_ROWS, _MOST_ROWS = 500, 200_000  # fewer can't show that a cycle keeps its phase


def level_of(rows: Floats) -> Floats:
    """About 0 and within ±1, with no missing value, and without lone spikes, which would drown a gentle swing."""
    rows = np.where(np.isnan(rows[:_MOST_ROWS]).all(0), 0, rows[:_MOST_ROWS])
    level = np.nan_to_num(rows - np.nanmedian(rows, axis=0))
    limit = np.quantile(np.abs(level), 0.995, axis=0).clip(1e-300)
    return np.asarray(level.clip(-limit, limit) / limit)


def periods_of(level: Floats) -> Floats:
    """For each column, the first lag at which it repeats itself twice over after having turned, or 0."""
    rows = len(level)
    periods = np.zeros(level.shape[1])
    for j, column in enumerate(level.T):
        covariances = fft.irfft(np.abs(fft.rfft(column - column.mean(), 2 * fft.next_fast_len(rows))) ** 2)[: rows // 2]
        rho = covariances / (covariances[0] + 1e-30)
        # A weekly swing may keep it above zero all day, so it has turned once it has risen far from its lowest.
        rises = (rho - np.minimum.accumulate(rho))[: rows // 4 + 1]
        if len(rises) and rises.max() > _REPEATS:
            first = int((rises > _NEARLY * rises.max()).argmax())
            period = first + int(rises[first : first * 3 // 2 + 1].argmax())
            # A slow series has few independent stretches, and some of them match by chance (Bartlett's formula).
            enough = max(_REPEATS, _STANDARD_ERRORS * np.sqrt((rho < 1 / np.e).argmax() / rows))
            if 2 * period < len(rho) and min(rho[period], 1.5 * rho[2 * period]) > enough * (1 - 2 * period / rows):
                periods[j] = period
    return periods


def cycle_rows(rows: Floats) -> float | None:
    """A whole number, unless a fraction fits clearly better."""
    level = level_of(rows)
    periods = periods_of(level)
    if len(rows) < _FEWEST_ROWS or not (periods >= _SHORTEST_ROWS).any():
        return None
    rough = float(np.quantile(periods[periods >= _SHORTEST_ROWS], 0.5, method="lower"))
    level = level[:, np.abs(periods - rough) <= 0.1 * rough][:, :8]
    level = (level - level.mean(0)) / level.std(0)

    def unexplained(period: float) -> float:
        at = np.rint(np.arange(len(level)) / period % 1 * rough).astype(int) % int(rough)
        counts = np.bincount(at).clip(1)
        return float(level.size - sum((np.bincount(at, column) ** 2 / counts).sum() for column in level.T))

    best, width = rough, 0.03 * rough + 1
    # Each round is finer than the drift, over the whole record, that the last could tell.
    while width > rough / len(level) / 4:
        steps = int(np.clip(8 * width * len(level) / rough**2, 10, 200))
        best, width = min(np.linspace(best - width, best + width, 2 * steps + 1), key=unexplained), 2 * width / steps
    return float(round(best) if unexplained(round(best)) < 1.05 * unexplained(best) else best)
