"""The stopping rule over a bank of K statistics (Page, 1954; the paper's diffusion stopping rule).

    Y_k(t) = max(0, Y_k(t − 1) + Z_k(X_t)),        alarm when max_k Y_k(t) ≥ c

Under `restart` every sum returns to zero after an alarm. Under `latch` the stream stays in alarm
until all sums have drained to c/2, and meanwhile they are capped, so that the time to clear does
not depend on how long the incident lasted. A further change in that time is for `followups` to find.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from diffusum.core import state as word
from diffusum.core.arrays import Floats, Ints, compiled
from diffusum.core.segments import Segments
from diffusum.detectors import further_changes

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
# After `accept`, members that a new baseline doesn't calm have this long to show it.
_PROBATION_ROWS = 100
NO_TRAITS = np.empty((0, 0))


class Rule(NamedTuple):
    evidence_rows: int
    lags: int


class Scan(NamedTuple):
    path: Floats
    """[n] the largest sum at each row."""
    marks: NDArray[np.int8]
    """[n] 0, ALARM or CLEARED."""
    slots: Ints
    """[n] at an ALARM, its slot. At CLEARED, a bit for each slot that ended, and a byte higher for each adapted to."""
    onsets: Floats
    """[n] the winning sum's onset, at rows marked ALARM."""
    sums: Floats
    """[n, K] the sums, at rows marked ALARM."""
    headers: Floats
    """[segments, HEADER_WORDS] the owner's header after each segment."""

    @classmethod
    def of(cls, sums: Floats, segments: Segments) -> "Scan":
        rows, headers = len(sums), np.empty((len(segments.owners), word.HEADER_WORDS))
        return cls(np.empty(rows), np.zeros(rows, np.int8), np.empty(rows, np.int64), np.empty(rows), sums, headers)


def drain_for(normal_mean: Floats) -> Floats:
    """What Z is multiplied by while a stream is latched, so that a slow member doesn't keep it in alarm for long."""
    return np.asarray(_DRAIN_NATS / _DRAIN_ROWS / np.abs(normal_mean).clip(1e-6)).clip(1)


def scan(
    z: Floats,
    states: Floats,
    segments: Segments,
    drain: Floats,
    evidence_rows: int = 1,
    traits: Floats = NO_TRAITS,
    lags: int = 0,
) -> Scan:
    """Advance `states` in place over z [n, K], which is used up: its memory becomes the result's `sums`.

    `drain` [K] is from `drain_for`. No alarm comes from fewer than `evidence_rows` rows. With `traits`,
    a latched stream is watched for `followups`, and its state must have the words for them.
    """
    result = Scan.of(np.ascontiguousarray(z), segments)
    _scan(states, segments.bounds, segments.owners, drain, traits, Rule(evidence_rows, lags), result)
    return result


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
def _hold(row: Floats, sums: Floats, drain: Floats, floor: float, ceiling: float) -> None:
    for k in range(len(row)):
        step = row[k] * (drain[k] if sums[k] > floor else 1.0)
        sums[k] = min(sums[k] + step, ceiling) if sums[k] + step > 0 else 0.0


@compiled
def _mark_alarm(result: Scan, t: int, slot: int, sums: Floats, onsets: Floats, top: float) -> None:
    result.marks[t], result.slots[t] = ALARM, slot
    for k in range(len(sums)):
        result.sums[t, k] = sums[k]
        if sums[k] == top:
            result.onsets[t] = onsets[k]


@compiled
def _open(slot: int, sums: Floats, block: Floats, traits: Floats) -> None:
    block[word.OPEN], block[word.AGE] = int(block[word.OPEN]) | 1 << slot, 0
    further_changes.claim(
        slot, sums, block[word.INCIDENT_WORDS :].reshape(further_changes.TABLE_ROWS, len(sums)), traits
    )


@compiled
def _follow_up(row: Floats, state: Floats, block: Floats, traits: Floats, rule: Rule, result: Scan, t: int) -> float:
    """Open or end one of several incidents of a latched stream, if this row does so. Gives the second statistic."""
    members, threshold = len(row), state[word.THRESHOLD]
    table = block[word.INCIDENT_WORDS :].reshape(further_changes.TABLE_ROWS, members)
    second = further_changes.watch(row, state, block, table, traits, rule.lags, rule.evidence_rows)
    open_slots = int(block[word.OPEN])
    slot = word.free_slot(open_slots)
    if second >= threshold + further_changes.MARGIN_NATS and slot < word.MOST_INCIDENTS:
        _mark_alarm(result, t, slot, table[further_changes.SUM], state[word.SUMS + members :], second)
        _open(slot, table[further_changes.SUM], block, traits)
    elif open_slots & (open_slots - 1) and block[word.AGE] > further_changes.GRACE_ROWS:
        ended = open_slots & ~int(block[word.ACCEPTED])
        ended = further_changes.drained(ended, state[word.SUMS : word.SUMS + members], threshold / 2, table)
        if ended == open_slots:
            ended &= ended - 1  # the last one waits for every member
        if ended:
            result.marks[t], result.slots[t] = CLEARED, ended
            block[word.OPEN] = open_slots & ~ended
            further_changes.relearn(block, table)
    return second


@compiled
def _scan(states: Floats, bounds: Ints, owners: Ints, drain: Floats, traits: Floats, rule: Rule, result: Scan) -> None:
    z, members = result.sums, result.sums.shape[1]
    row = np.empty(members)
    follows = traits.size > 0
    for segment in range(len(owners)):
        state = states[owners[segment]]
        rings = state[word.HEADER_WORDS : word.SUMS].view(np.uint8)
        sums = state[word.SUMS : word.SUMS + members]
        onsets = state[word.SUMS + members : word.SUMS + 2 * members]
        block = state[word.SUMS + 2 * members :][: word.INCIDENT_WORDS + further_changes.TABLE_ROWS * members]
        threshold = state[word.THRESHOLD]
        floor = threshold / 2
        ceiling = max(threshold, floor + _DRAIN_NATS)
        for t in range(bounds[segment], bounds[segment + 1]):
            _settle(z[t], row)
            count = state[word.COUNT] + 1
            if rule.evidence_rows > 1:
                _hold_back(row, state, rule.evidence_rows)
            start_over = False
            if not state[word.LATCHED]:
                _accumulate(row, sums, onsets, count)
                top = _peak(sums)
                if top >= threshold:
                    _mark_alarm(result, t, 0, sums, onsets, top)
                    state[word.LATCHED] = state[word.LATCHES]
                    start_over = not state[word.LATCHES]
                    if follows and state[word.LATCHES]:
                        block[word.INCIDENT_WORDS :] = 0.0
                        _open(0, sums, block, traits)
                    for k in range(members):
                        sums[k] = min(sums[k], ceiling)
            else:
                _hold(row, sums, drain, floor, ceiling)
                top = _peak(sums)
                accepted = int(block[word.ACCEPTED]) if follows else 0
                if top <= floor and not (accepted and block[word.AGE] < _PROBATION_ROWS):
                    result.slots[t] = int(block[word.OPEN]) & ~accepted if follows else 1
                    result.marks[t] = CLEARED if result.slots[t] else 0
                    state[word.LATCHED], start_over = 0, True
                    if follows:
                        block[: word.AGE + 1] = block[word.INCIDENT_WORDS :] = 0.0
                elif follows:
                    second = _follow_up(row, state, block, traits, rule, result, t)
                    top = second if block[word.OPEN] == accepted else top
                else:
                    onsets[:] = count  # no longer needed, and idle members cost no storage
            result.path[t] = top
            word.remember(rings, int(count) - 1, top / threshold)
            if start_over:
                top = state[word.LOUD_ROWS] = 0.0
                for k in range(members):
                    sums[k] = 0.0
                    onsets[k] = count
            state[word.COUNT] = count
            state[word.STATISTIC] = top
        for i in range(word.HEADER_WORDS):
            result.headers[segment, i] = state[i]
