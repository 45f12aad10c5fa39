"""The table of average run length (ARL) against threshold, by stationary bootstrap of held-out Z."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from diffusum.core.arrays import Flags, Floats, Floats32, compiled
from diffusum.detectors.cusum import largest_step
from diffusum.detectors.dependence import SHORT_BLOCK
from diffusum.errors import InputError

SMALLEST_ARL = 2.0
LARGEST_ARL = 1e12
DEFAULT_ARL = 10_000.0

_LOWEST_THRESHOLD = 0.05
_ALARMS_A_POINT = 2500  # 2% standard error
_FEWEST_ALARMS = _ROUGH_ALARMS = 100
_UPDATES_A_POINT = 3e8
# Resampling can't show an alarm that is rarer than anything in the rows it draws from.
_ALARMS_WITHIN_REACH = 4
# Near that limit it runs out of extreme rows and its ARL shoots up, so log ARL is held to a plausible slope.
_ALARMS_WELL_SEEN = 30
_STEEPEST = 1.25
# Beyond that, real tails are heavier than the theory's, so the threshold rises a quarter faster.
_CAUTION = 0.8


class Point(msgspec.Struct, frozen=True):
    arl: float
    threshold: float
    extrapolated: bool


# For a statistic that is itself the logarithm of a run length, as a `moving` stream's is.
SELF_CALIBRATED = [Point(arl, math.log(arl), extrapolated=True) for arl in (SMALLEST_ARL, LARGEST_ARL)]


def threshold_for(table: Sequence[Point], arl: float) -> float:
    if not SMALLEST_ARL <= arl <= LARGEST_ARL:
        raise InputError(f"arl must be between {SMALLEST_ARL:g} and {LARGEST_ARL:g} rows, not {arl:g}.")
    return float(np.interp(math.log(arl), [math.log(p.arl) for p in table], [p.threshold for p in table]))


def reach(table: Sequence[Point]) -> float:
    """The largest ARL that was measured; 0 if normal rows hardly ever raised a sum."""
    return max((point.arl for point in table if not point.extrapolated), default=0.0)


def calibrate(z: Floats32, block: Floats, evidence_rows: int = 1, seed: int = 0, rough: bool = False) -> list[Point]:
    """Measure the ARL at rising thresholds on held-out normal z [n, K], and extend it to LARGEST_ARL."""
    rows, members = z.shape
    limit = min(rows / _ALARMS_WITHIN_REACH, _UPDATES_A_POINT * 6 / members / _FEWEST_ALARMS, 20_000)
    table: list[Point] = []
    threshold, stride = _LOWEST_THRESHOLD, 0.25
    budget = limit * float(np.clip(_UPDATES_A_POINT / members / limit, _FEWEST_ALARMS, _ALARMS_A_POINT))
    alarms, budget = (_ROUGH_ALARMS, min(budget, limit * _ROUGH_ALARMS)) if rough else (_ALARMS_A_POINT, budget)
    while True:
        arl = mean_run_length(z, threshold, block, evidence_rows, seed, alarms=alarms, most_rows=budget)
        if table and table[-1].arl > rows / _ALARMS_WELL_SEEN:
            arl = min(arl, table[-1].arl * math.exp(_STEEPEST * (threshold - table[-1].threshold)))
        if arl > limit:
            if stride < 0.2 or not table or arl < 1.5 * limit:
                break
            stride /= 2
            threshold -= stride
            continue
        if not table or arl > 1.05 * table[-1].arl:
            stride *= 1.5 if table and arl < 1.3 * table[-1].arl else 1
            table.append(Point(arl, threshold, extrapolated=False))
        else:
            stride *= 2
        threshold += stride
    if len(table) < 2:
        # The paper's bound, ARL ≥ eᶜ, shared among the members. With so clear a change it costs no delay.
        return [Point(arl, math.log(arl * members), extrapolated=True) for arl in (SMALLEST_ARL, LARGEST_ARL)]
    if arl < 2 * limit:
        table.append(Point(arl, threshold, extrapolated=False))
    return table + _extension(table, threshold if arl >= 2 * limit else table[-1].threshold)


def _extension(table: list[Point], lowest: float) -> list[Point]:
    """Under the paper's condition log ARL grows at least as fast as the threshold; use less if less was seen."""
    last = table[-1]
    earlier = next((point for point in reversed(table) if point.arl < last.arl / 4), table[0])
    slope = _CAUTION * min(1.0, max(math.log(last.arl / earlier.arl) / (last.threshold - earlier.threshold), 0.25))
    arls = [10.0**power for power in range(1, 13) if 10.0**power > last.arl]
    return [Point(arl, max(lowest, last.threshold + math.log(arl / last.arl) / slope), True) for arl in arls]


def mean_run_length(
    z: Floats32,
    threshold: float,
    block: Floats | None = None,
    evidence_rows: int = 1,
    seed: int = 0,
    *,
    alarms: int = _ALARMS_A_POINT,
    most_rows: float = 1e7,
) -> float:
    """Mean rows to an alarm under `restart`, on blocks of z: the ARL for normal z, the delay for changed z."""
    lengths = run_lengths(z, threshold, block, evidence_rows, seed, alarms=alarms, most_rows=most_rows)
    return float(lengths.mean()) if len(lengths) == alarms else most_rows / max(len(lengths), 1)


def run_lengths(
    z: Floats32,
    threshold: float,
    block: Floats | None = None,
    evidence_rows: int = 1,
    seed: int = 0,
    *,
    alarms: int,
    most_rows: float,
) -> Floats32:
    """The lengths of up to `alarms` consecutive runs, within `most_rows` rows in all."""
    lengths = np.empty(alarms, np.float32)
    block = np.ones(z.shape[1]) if block is None else block
    # Long blocks make a noisy estimate, so members that don't need them are resampled apart, in short ones.
    slow = block > SHORT_BLOCK
    jumps = 1 / np.array([block[~slow].max(initial=1), block.max()])
    found = _simulate(z, np.float32(threshold), evidence_rows, slow, jumps, int(most_rows), seed % 2**32, lengths)
    return lengths[:found]


@compiled
def _simulate(
    z: Floats32,
    threshold: np.float32,
    evidence_rows: int,
    slow: Flags,
    jumps: Floats,
    most_rows: int,
    seed: int,
    lengths: Floats32,
) -> int:
    np.random.seed(seed)  # numba's own generator; numpy's global one is untouched
    rows, members = z.shape
    zero = np.float32(0)
    sums = np.zeros(members, np.float32)
    at = np.random.randint(0, rows, 2)
    found = started = 0
    cap, loud_rows = np.float32(np.inf), 0
    for t in range(1, most_rows + 1):
        for group in range(2):
            draw = np.random.random()
            at[group] = int(draw / jumps[group] * rows) if draw < jumps[group] else (at[group] + 1) % rows
        quick_row, slow_row = z[at[0]], z[at[1]]
        if evidence_rows > 1:
            loudest = zero
            for k in range(members):
                loudest = max(loudest, slow_row[k] if slow[k] else quick_row[k])
            limit, loud_rows = largest_step(float(loudest), loud_rows, float(threshold), evidence_rows)
            cap = np.float32(limit)
        crossed = np.int32(0)
        for k in range(members):
            quick_step, slow_step = quick_row[k], slow_row[k]
            total = sums[k] + min(slow_step if slow[k] else quick_step, cap)
            sums[k] = total if total > zero else zero
            crossed |= np.int32(total >= threshold)
        if crossed:
            lengths[found] = t - started
            started, loud_rows = t, 0
            found += 1
            if found == len(lengths):
                break
            for k in range(members):
                sums[k] = zero
    return found
