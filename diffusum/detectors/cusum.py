"""The stopping rule over a bank of K statistics (Page, 1954; the paper's diffusion stopping rule).

    Y_k(t) = max(0, Y_k(t − 1) + Z_k(X_t)),        alarm when max_k Y_k(t) ≥ c

Under `restart` every sum returns to zero after an alarm. Under `latch` the stream stays in alarm
until all sums have drained to c/2, and meanwhile they are capped, so that the time to clear does
not depend on how long the incident lasted.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from diffusum.arrays import Floats, Ints, compiled
from diffusum.detectors import state as word

ALARM = 1
CLEARED = 2

# A latched stream's sums must fall this far to clear. While the change lasts, the chance of such
# a fall is about e⁻¹⁰ an excursion.
_DRAIN_NATS = 10.0
_DRAIN_ROWS = 50
# Matrix products round differently at different batch sizes. Putting Z on a grid far coarser than
# that noise makes results independent of how rows were cut into batches, and the sums exact.
_GRID = 2.0**20
_Z_LIMIT = 1e6


class Segments(NamedTuple):
    """Rows `bounds[i]:bounds[i + 1]` of a batch belong to the stream whose state is `owners[i]`.

    A stream may own several segments; they are taken in order.
    """

    bounds: Ints
    owners: Ints

    @classmethod
    def whole(cls, rows: int) -> "Segments":
        return cls(np.array([0, rows], dtype=np.int64), np.zeros(1, dtype=np.int64))


class Scan(NamedTuple):
    path: Floats
    """[n] the largest sum at each row."""
    marks: NDArray[np.int8]
    """[n] 0, ALARM or CLEARED."""
    onsets: Floats
    """[n] the winning sum's onset, at rows marked ALARM."""
    sums: Floats
    """[n, K] the sums, at rows marked ALARM."""
    headers: Floats
    """[segments, HEADER_WORDS] the owner's header after each segment."""


def drain_for(normal_mean: Floats) -> Floats:
    """What Z is multiplied by while a stream is latched, so that a slow member doesn't keep it in alarm for long."""
    return np.asarray(_DRAIN_NATS / _DRAIN_ROWS / np.abs(normal_mean).clip(1e-6)).clip(1)


def scan(z: Floats, states: Floats, segments: Segments, drain: Floats, evidence_rows: int = 1) -> Scan:
    """Advance `states` in place over z [n, K], which is used up: its memory becomes the result's `sums`.

    `drain` [K] is from `drain_for`. No alarm comes from fewer than `evidence_rows` rows.
    """
    rows, z = len(z), np.ascontiguousarray(z)
    path, marks, onsets = np.empty(rows), np.zeros(rows, np.int8), np.empty(rows)
    headers = np.empty((len(segments.owners), word.HEADER_WORDS))
    _scan(z, states, segments.bounds, segments.owners, drain, evidence_rows, path, marks, onsets, headers)
    return Scan(path, marks, onsets, z, headers)


@compiled
def largest_step(loudest: float, loud_rows: float, threshold: float, evidence_rows: int) -> tuple[float, float]:
    """The most that a row whose largest Z is `loudest` may add to a sum, and the new count of loud rows in a row.

    A loud row adds nothing until enough have come in a row, or else a spike would complete whatever
    sum noise had built. Other rows are capped, so that too few of them can't reach the threshold.
    """
    if loudest < threshold / 2:
        return threshold / (evidence_rows - 0.5), 0.0
    return (_Z_LIMIT if loud_rows + 1 >= evidence_rows else 0.0), loud_rows + 1


@compiled
def _settle(raw: Floats, row: Floats) -> None:
    """Make each Z finite and put it on the grid."""
    for k in range(len(row)):
        z = raw[k] if raw[k] == raw[k] else 0.0
        z = z if z < _Z_LIMIT else _Z_LIMIT
        z = z if z > -_Z_LIMIT else -_Z_LIMIT
        row[k] = np.rint(z * _GRID) * (1 / _GRID)


@compiled
def _accumulate(row: Floats, sums: Floats, onsets: Floats, count: float) -> None:
    for k in range(len(row)):
        total, onset = sums[k] + row[k], onsets[k]
        sums[k] = total if total > 0 else 0.0
        onsets[k] = onset if total > 0 else count


@compiled
def _hold_back(row: Floats, state: Floats, evidence_rows: int) -> None:
    cap, state[word.LOUD_ROWS] = largest_step(row.max(), state[word.LOUD_ROWS], state[word.THRESHOLD], evidence_rows)
    # The grid's least step keeps a sum off zero, so that the onset is the first loud row.
    for k in range(len(row)):
        row[k] = min(row[k], max(cap, 1 / _GRID))


@compiled
def _peak(sums: Floats) -> float:
    # Non-negative floats order as their bits do, and only the integer maximum vectorises.
    bits = sums.view(np.int64)
    top = 0
    for k in range(len(bits)):
        top = max(top, bits[k])
    return float(np.int64(top).view(np.float64))


@compiled
def _remember(rings: NDArray[np.uint8], index: int, ratio: float) -> None:
    level = int(min(ratio * word.TRACE_THRESHOLD_LEVEL, 255.0))
    rings[index % word.TRACE_POINTS] = level
    slot = word.TRACE_POINTS + index // word.TRACE_SPAN_ROWS % word.TRACE_POINTS
    if index % word.TRACE_SPAN_ROWS == 0 or level > rings[slot]:
        rings[slot] = level


@compiled
def _scan(
    z: Floats,
    states: Floats,
    bounds: Ints,
    owners: Ints,
    drain: Floats,
    evidence_rows: int,
    path: Floats,
    marks: NDArray[np.int8],
    alarm_onsets: Floats,
    headers: Floats,
) -> None:
    members = z.shape[1]
    row = np.empty(members)
    for segment in range(len(owners)):
        state = states[owners[segment]]
        rings = state[word.HEADER_WORDS : word.SUMS].view(np.uint8)
        sums = state[word.SUMS : word.SUMS + members]
        onsets = state[word.SUMS + members : word.SUMS + 2 * members]
        threshold = state[word.THRESHOLD]
        floor = threshold / 2
        ceiling = max(threshold, floor + _DRAIN_NATS)
        for t in range(bounds[segment], bounds[segment + 1]):
            _settle(z[t], row)
            count = state[word.COUNT] + 1
            if evidence_rows > 1:
                _hold_back(row, state, evidence_rows)
            if state[word.LATCHED]:
                for k in range(members):
                    step = row[k] * (drain[k] if sums[k] > floor else 1.0)
                    sums[k] = min(sums[k] + step, ceiling) if sums[k] + step > 0 else 0.0
                    onsets[k] = count  # no longer needed, and idle members cost no storage
            else:
                _accumulate(row, sums, onsets, count)
            path[t] = top = _peak(sums)
            _remember(rings, int(count) - 1, top / threshold)

            start_over = False
            if state[word.LATCHED]:
                if top <= floor:
                    marks[t] = CLEARED
                    state[word.LATCHED] = 0
                    start_over = True
            elif top >= threshold:
                marks[t] = ALARM
                for k in range(members):
                    z[t, k] = sums[k]
                    if sums[k] == top:
                        alarm_onsets[t] = onsets[k]
                    sums[k] = min(sums[k], ceiling)
                state[word.LATCHED] = state[word.LATCHES]
                start_over = not state[word.LATCHES]
            if start_over:
                top = state[word.LOUD_ROWS] = 0.0
                for k in range(members):
                    sums[k] = 0.0
                    onsets[k] = count
            state[word.COUNT] = count
            state[word.STATISTIC] = top
        for i in range(word.HEADER_WORDS):
            headers[segment, i] = state[i]
