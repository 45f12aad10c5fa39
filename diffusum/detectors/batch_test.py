"""The paper's hypothesis test on a batch of n rows: reject when max_k Σ_t Z_k(X_t) is too large.

Its distribution on normal rows is tabulated for a range of n by block bootstrap, which gives a
p-value, and so a test of any level, at any n.
"""

from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from diffusum.core.arrays import Floats, Floats32, Ints, compiled
from diffusum.errors import InputError

# The table's columns are the quantiles at these normal scores: p from 0.999 down to 0.0005.
_SCORES = np.linspace(-3.1, 3.3, 65)
_MOST_BLOCKS = 32
_LARGEST_SIZE = 20_000
_UPDATES_A_SIZE = 3e7
_FINEST_P = 0.0005
_BURST_ROWS = 8  # a burst that began this long before a batch may reach into it


class TestResult(msgspec.Struct, frozen=True):
    """The verdict on rows `start` to `start + rows − 1`."""

    __test__ = False  # not a pytest class

    reject: bool
    p_value: float
    statistic: float
    start: int
    rows: int


@dataclass(frozen=True)
class NullTable:
    sizes: Floats  # [S]
    quantiles: Floats  # [S, len(_SCORES)]

    @classmethod
    def empty(cls) -> "NullTable":
        """For a rule that calibrates itself, whose batches are judged by `judge_peak`."""
        return cls(np.empty(0), np.empty((0, len(_SCORES))))

    @classmethod
    def tabulate(cls, z: Floats32, mean: Floats, block: float, seed: int = 0) -> "NullTable":
        """From held-out normal z [N, K], moved to have this `mean`."""
        rows, members = z.shape
        largest = min(max(rows // 2, 1), _LARGEST_SIZE)
        sizes = np.unique(np.geomspace(1, largest, 2 + int(3 * np.log(largest))).round())
        prefix = _centred_prefix_sums(z, z.mean(0, dtype=np.float64))
        rng = np.random.default_rng(seed)
        quantiles = []
        for size in sizes.astype(int):
            length = min(size, max(round(block), -(-size // _MOST_BLOCKS)))
            blocks = -(-size // length)
            draws = int(np.clip(_UPDATES_A_SIZE / blocks / members, 2000, 40_000))
            # The held-out mean is itself an estimate from N rows, and long blocks of N rows vary too little.
            stretch = np.sqrt((1 + size / rows) / (1 - length / rows)) if rows > 1 else 1.0
            statistics = _resample(prefix, mean, rng.integers(rows, size=(draws, blocks)), size, length, stretch)
            quantiles.append(np.quantile(statistics, _normal_cdf(_SCORES)))
        return cls(sizes, np.array(quantiles))

    def p_value(self, statistic: float, size: int) -> float:
        """Never below 0.0005, the finest that the bootstrap resolves."""
        if size >= self.sizes[-1]:
            # Judging a longer batch's mean as if it were of the longest tabulated size is conservative.
            quantiles = self.quantiles[-1] * size / self.sizes[-1]
        else:
            above = int(np.searchsorted(self.sizes, size, side="right"))
            weight = (size - self.sizes[above - 1]) / (self.sizes[above] - self.sizes[above - 1])
            quantiles = (1 - weight) * self.quantiles[above - 1] + weight * self.quantiles[above]
        # Ties, as discrete features give, count against rejection.
        statistic -= 1e-5 * (1 + abs(statistic))
        if statistic <= quantiles[0]:
            return 1.0
        return max(float(_normal_cdf(-np.interp(statistic, quantiles, _SCORES))), _FINEST_P)

    def test(self, totals: Floats, start: int, size: int, alpha: float) -> TestResult:
        """`totals` [K] holds each member's sum of Z over the batch."""
        statistic = float(totals.max())
        p_value = self.p_value(statistic, size)
        return TestResult(p_value <= alpha, p_value, statistic, start, size)


def judge_peak(peak: Floats, start: int, size: int, alpha: float) -> TestResult:
    """The verdict on a batch whose largest statistic comes by chance once in exp(`peak[0]`) rows."""
    surprise = float(peak[0])
    p_value = max(float(-np.expm1(-(size + _BURST_ROWS) * np.exp(-surprise))), _FINEST_P)
    return TestResult(p_value <= alpha, p_value, surprise, start, size)


def check_alpha(alpha: float) -> None:
    if not _FINEST_P <= alpha < 1:
        raise InputError(f"alpha must be at least 0.0005 and below 1, not {alpha:g}.")


@compiled
def _centred_prefix_sums(z: Floats32, mean: Floats) -> Floats32:
    prefix = np.zeros((len(z) + 1, len(mean)), np.float32)
    running = np.zeros(len(mean))
    for t in range(len(z)):
        for k in range(len(mean)):
            running[k] += z[t, k] - mean[k]
            prefix[t + 1, k] = running[k]
    return prefix


@compiled
def _resample(prefix: Floats32, mean: Floats, starts: Ints, size: int, length: int, stretch: float) -> Floats:
    rows = len(prefix) - 1
    statistics = np.empty(len(starts))
    for draw in range(len(starts)):
        totals = np.zeros(len(mean))
        left = size
        for start in starts[draw]:
            # Centred sums over the whole series are zero, so a block may wrap around its end.
            end = (start + min(length, left)) % rows
            left -= length
            for k in range(len(mean)):
                totals[k] += prefix[end, k] - prefix[start, k]
        top = -np.inf
        for k in range(len(mean)):
            top = max(top, size * mean[k] + stretch * totals[k])
        statistics[draw] = top
    return statistics


def _normal_cdf(x: Any) -> Any:
    from scipy import special  # slow to import, and detection needs none of it

    return special.ndtr(x)
