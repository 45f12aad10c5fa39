"""A stream's state: one row of float64 words, so that many streams make one contiguous array.

    header | recent statistic | K sums | K onsets | open incidents | the front's words | d runs | the last rows

Counts and positions are whole numbers, exact up to 2⁵³. The service stores these words, so a
change to the layout needs a new state format in `diffusum.service.store.formats`.

A model of bundle format 1 has one incident at a time, which the header holds, and no words for more.
What a stream has learned outlives its state, and is laid out in `diffusum.baselines.learned`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from diffusum.core.arrays import Floats, compiled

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

# The block of open incidents. Each has a slot, which is a bit in these first two words.
OPEN = 0
ACCEPTED = 1  # slots that hold what an operator has accepted, and raise no event
AGE = 2  # rows since the last alarm
MOST_INCIDENTS = 8
_SLOTS = 3  # the index, onset and change of each slot but the first, which has the header's
INCIDENT_WORDS = _SLOTS + 3 * (MOST_INCIDENTS - 1)  # the scan's own words follow


@dataclass(frozen=True)
class Layout:
    """Where the parts whose size depends on the model lie."""

    members: int
    features: int
    depth: int
    incident_words: int = 0
    front_words: int = 0

    @property
    def onsets(self) -> slice:
        return slice(SUMS + self.members, SUMS + 2 * self.members)

    @property
    def incidents(self) -> slice:
        """Of no meaning unless the stream is latched."""
        return slice(self.onsets.stop, self.onsets.stop + self.incident_words)

    def incident(self, slot: int) -> slice:
        """The index, onset and change of an open incident."""
        start = self.incidents.start + _SLOTS + 3 * (slot - 1) if slot else INCIDENT_INDEX
        return slice(start, start + 3)

    @property
    def preprocessor(self) -> slice:
        """Laid out by `diffusum.inputs.front`, and mostly zero."""
        return slice(self.incidents.stop, self.incidents.stop + self.front_words)

    @property
    def runs(self) -> slice:
        """For each feature, the rows in a row that it has been present (> 0) or missing (< 0)."""
        return slice(self.preprocessor.stop, self.preprocessor.stop + self.features)

    @property
    def words(self) -> int:
        return int(self.runs.stop) + self.depth * self.features

    def fresh(self, threshold: float, latches: bool, count: int = 0) -> Floats:
        state = np.zeros(self.words)
        state[COUNT] = state[self.onsets] = count
        state[THRESHOLD] = threshold
        state[LATCHES] = latches
        return state


@compiled
def free_slot(open_slots: int) -> int:
    """The lowest slot that is not open, or MOST_INCIDENTS if all are."""
    slot = 0
    while open_slots >> slot & 1:
        slot += 1
    return slot


@compiled
def remember(rings: NDArray[np.uint8], index: int, ratio: float) -> None:
    """Keep a row's statistic, as a ratio to the threshold, for `recent_statistic`."""
    level = int(min(ratio * TRACE_THRESHOLD_LEVEL, 255.0))
    rings[index % TRACE_POINTS] = level
    slot = TRACE_POINTS + index // TRACE_SPAN_ROWS % TRACE_POINTS
    if index % TRACE_SPAN_ROWS == 0 or level > rings[slot]:
        rings[slot] = level


def recent_statistic(state: Floats, coarse: bool) -> list[tuple[int, float]]:
    """(row, statistic) for the last rows, or (first row, peak) for the last spans, oldest first.

    Values are good to 1/64 of the threshold, and stop at four times the threshold.
    """
    ring = state[HEADER_WORDS:SUMS].view(np.uint8).reshape(2, TRACE_POINTS)[int(coarse)]
    span = TRACE_SPAN_ROWS if coarse else 1
    end = -(-int(state[COUNT]) // span)
    unit = float(state[THRESHOLD]) / TRACE_THRESHOLD_LEVEL
    return [(point * span, int(ring[point % TRACE_POINTS]) * unit) for point in range(max(0, end - TRACE_POINTS), end)]
