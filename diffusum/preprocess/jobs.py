"""Scheduled jobs that training saw, and that no calendar fits. While one is due, its usual values are not judged."""

from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Flags, Floats, Ints
from diffusum.preprocess.calendar import DAY_S

PERIODS = DAY, WEEK, MONTH, MONTH_END = range(4)
LENGTHS_S = DAY_S * np.array([1, 7, 30.4, 30.4])


def seconds_into(period: int, wall_seconds: Floats) -> Floats:
    """From the start of each time's day, week or month. MONTH_END counts back from the end."""
    if period in (DAY, WEEK):
        return np.asarray((wall_seconds + 3 * DAY_S) % LENGTHS_S[period])  # 1970 began on a Thursday
    months = np.floor(wall_seconds.clip(-1e12, 1e12)).astype("datetime64[s]").astype("datetime64[M]")
    return np.asarray(wall_seconds - (months + int(period == MONTH_END)).astype("datetime64[s]").astype(np.float64))


class Jobs(NamedTuple):
    """All have an entry for each job and feature."""

    features: Ints
    periods: Ints
    starts: Floats
    """As `seconds_into` counts them."""
    lengths: Floats
    lows: Floats
    highs: Floats

    @classmethod
    def none(cls) -> "Jobs":
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), *np.empty((4, 0)))

    def without_runs(self, rows: Floats, wall_seconds: Floats) -> Floats:
        """The features, with NaN for the values that a job accounts for."""
        rows = rows.copy()
        for j, period, start, length, low, high in zip(*self, strict=True):
            rows[is_due(period, start, length, wall_seconds) & (rows[:, j] >= low) & (rows[:, j] <= high), j] = np.nan
        return rows


def is_due(period: int, start: float, length: float, wall_seconds: Floats) -> Flags:
    """A run may reach into the period before its own, or into the next."""
    seconds = np.nan_to_num(wall_seconds)
    if period == MONTH_END:
        back = seconds_into(period, seconds - start - length)  # which then lies in the last `length` of a month
        return np.asarray((back >= -length) & ~np.isnan(wall_seconds))
    return np.asarray((seconds_into(period, seconds - start) < length) & ~np.isnan(wall_seconds))
