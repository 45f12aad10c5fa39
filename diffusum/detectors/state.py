"""A stream's state: one row of float64 words, so that many streams make one contiguous array.

    header | recent statistic | K sums | K onsets | d runs | the last rows

Counts and positions are whole numbers, exact up to 2⁵³. The service stores these words, so a
change to the layout needs a new state format in `diffusum.service.records`.
"""

from dataclasses import dataclass

import numpy as np

from diffusum.arrays import Floats

COUNT = 0
THRESHOLD = 1
LATCHES = 2  # the policy: 1 for latch, 0 for restart
LATCHED = 3
STATISTIC = 4
MISSING_CELLS = 5
LOUD_ROWS = 6  # in a row, see `cusum.largest_step`
INCIDENT_INDEX = 7
INCIDENT_ONSET = 8
INCIDENT_CHANGE = 9
HEADER_WORDS = 10

# Two rings of bytes: the statistic of the last rows, and its peaks over the last spans of rows.
TRACE_POINTS = 128
TRACE_SPAN_ROWS = 32
TRACE_THRESHOLD_LEVEL = 64  # the byte that stands for the threshold
SUMS = HEADER_WORDS + 2 * TRACE_POINTS // 8


@dataclass(frozen=True)
class Layout:
    """Where the parts whose size depends on the model lie."""

    members: int
    features: int
    depth: int

    @property
    def onsets(self) -> slice:
        return slice(SUMS + self.members, SUMS + 2 * self.members)

    @property
    def runs(self) -> slice:
        """For each feature, the rows in a row that it has been present (> 0) or missing (< 0)."""
        return slice(self.onsets.stop, self.onsets.stop + self.features)

    @property
    def words(self) -> int:
        return int(self.runs.stop) + self.depth * self.features

    def fresh(self, threshold: float, latches: bool, count: int = 0) -> Floats:
        state = np.zeros(self.words)
        state[COUNT] = state[self.onsets] = count
        state[THRESHOLD] = threshold
        state[LATCHES] = latches
        return state


def recent_statistic(state: Floats, coarse: bool) -> list[tuple[int, float]]:
    """(row, statistic) for the last rows, or (first row, peak) for the last spans, oldest first.

    Values are good to 1/64 of the threshold, and stop at four times the threshold.
    """
    ring = state[HEADER_WORDS:SUMS].view(np.uint8).reshape(2, TRACE_POINTS)[int(coarse)]
    span = TRACE_SPAN_ROWS if coarse else 1
    end = -(-int(state[COUNT]) // span)
    unit = float(state[THRESHOLD]) / TRACE_THRESHOLD_LEVEL
    return [(point * span, int(ring[point % TRACE_POINTS]) * unit) for point in range(max(0, end - TRACE_POINTS), end)]
