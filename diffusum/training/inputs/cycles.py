"""Where there are no times: after how many rows the features repeat themselves."""

import numpy as np
from scipy import fft

from diffusum.arrays import Floats

_REPEATS = 0.3
_SHORTEST_ROWS = 6
_NEARLY = 0.6
_MOST_ROWS = 200_000


def periods_of(level: Floats) -> Floats:
    """For each column, the first lag at which it repeats itself twice over after having turned, or 0."""
    rows = len(level)
    periods = np.zeros(level.shape[1])
    for j, column in enumerate(level.T):
        covariances = fft.irfft(np.abs(fft.rfft(column - column.mean(), 2 * fft.next_fast_len(rows))) ** 2)[: rows // 2]
        rho = covariances / (covariances[0] + 1e-30)
        # A weekly swing may keep it above zero all day, so it has turned once it has risen far from its lowest.
        rises = (rho - np.minimum.accumulate(rho))[: rows // 4 + 1]
        if len(rises) > _SHORTEST_ROWS and rises.max() > _REPEATS:
            first = int((rises > _NEARLY * rises.max()).argmax())
            period = first + int(rises[first : first * 3 // 2 + 1].argmax())
            if 2 * period < len(rho) and rho[period] > _REPEATS and rho[2 * period] > _REPEATS / 2:
                periods[j] = period
    return periods


def cycle_rows(rows: Floats) -> float | None:
    """A whole number, unless a fraction fits clearly better."""
    rows = rows[:_MOST_ROWS]
    rows = rows[:, (~np.isnan(rows)).any(0)]
    level = np.nan_to_num(rows - np.nanmedian(rows, axis=0))
    level /= np.abs(level).max(0).clip(1e-300)
    periods = periods_of(level)
    if not (periods >= _SHORTEST_ROWS).any():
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
