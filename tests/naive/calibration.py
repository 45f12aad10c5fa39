"""Twins of `detectors/batch_test.py` and `detectors/thresholds.py`."""

import numpy as np

from tests.naive.cusum import Hold


def batch_statistic(z, mean, starts, size, length, stretch):
    """max_k Σ_t Z_k over `size` rows in blocks that wrap round, with z moved to `mean` and stretched about it."""
    moved = mean + stretch * (z - z.mean(axis=0))
    chosen = [(start + i) % len(z) for start in starts for i in range(length)]
    return moved[chosen[:size]].sum(axis=0).max()


def stationary_bootstrap(random, at, rows, jump):
    """Row numbers that run on, but with chance `jump` begin anywhere. One draw decides both whether and where."""
    while True:
        draw = random.random_sample()
        at = int(draw / jump * rows) if draw < jump else (at + 1) % rows
        yield at


def run_lengths(z, threshold, evidence_rows, slow, jumps, seed, most_rows):
    """The rows between alarms under `restart`. The `slow` members are resampled apart from the others."""
    random = np.random.RandomState(seed)  # which draws as numba's generator does
    quick_rows, slow_rows = (stationary_bootstrap(random, random.randint(len(z)), len(z), jump) for jump in jumps)
    alarms, sums, hold = [0], 0, Hold(threshold, evidence_rows)
    for t in range(1, most_rows + 1):
        row = np.where(~slow, z[next(quick_rows)], z[next(slow_rows)])
        sums = np.maximum(sums + np.minimum(row, hold.cap(row)), 0)
        if sums.max() >= threshold:
            alarms.append(t)
            sums, hold = 0, Hold(threshold, evidence_rows)
    return np.diff(alarms)
