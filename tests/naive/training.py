"""Twins of `training/unknown/bank.py` and `training/paper/experiments.py`."""

import numpy as np


def members(signals, source, slope, intercept):
    """Each member's Z is affine in its signal, and 0 where that is missing."""
    return np.nan_to_num(slope * signals[:, source] + intercept)


def peak(z):
    """The highest that a CUSUM gets is the largest sum of consecutive rows."""
    return max(sum(z[start:stop]) for stop in range(len(z) + 1) for start in range(stop + 1))


def passages(z, thresholds, paths, seed):
    """When each path first reaches each threshold. A path is made of runs of 8 rows, from random places in z."""
    random, times = np.random.RandomState(seed), []  # which draws as numba's generator does
    for _ in range(paths):
        sums = [0.0]
        while max(sums) < max(thresholds):
            for value in z.take(random.randint(len(z)) + np.arange(8), mode="wrap"):
                sums.append(max(0.0, sums[-1] + value))
        times.append([np.argmax(np.array(sums) >= threshold) for threshold in thresholds])
    return np.array(times)
