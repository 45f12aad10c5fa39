"""The signals that a `moving` stream keeps a range for, and the patterns behind two of them.

    LEVEL      the value
    STEP       its change since the last row; an average of steps is the distance from the recent level
    STEP_SIZE  the size of that change, whose average shows a wider or narrower spread
    OFF_HOUR   the value less what this hour of the day usually holds; absent without a time
    OFF_DAY    the same for this hour of a working day, or of a weekend
    STILL      1 once a value that hardly ever repeats itself has stuck

An hour is learned when it is over, so nothing that happens in it moves what it is compared with.
"""

from typing import NamedTuple

import numpy as np

from diffusum.baselines.self_starting import LARGEST_VALUE
from diffusum.core.arrays import Flags, Floats, compiled
from diffusum.core.segments import Segments

KINDS = LEVEL, STEP, STEP_SIZE, OFF_HOUR, OFF_DAY, STILL = (0, 1, 2, 3, 4, 5)
SPANS = {
    LEVEL: (1, 4, 16, 64),
    STEP: (1, 8),
    STEP_SIZE: (16, 128),
    OFF_HOUR: (1, 4, 16, 64),
    OFF_DAY: (1, 4, 16),
    STILL: (1,),
}

HOURS = 24
# The words are a table with a column for each feature, after one word for the present hour.
LAST, REPEATS, MOVES, USUAL_RUN, _PATTERNS = range(5)
# Each of the two patterns has these rows of it, and then a mean and a count of days for each of its slots.
_HOUR_SUM, _HOUR_ROWS, _USUAL_OFFSET, _OFFSET_ROWS, _SLOTS = range(5)
_WEEKLY = _PATTERNS + _SLOTS + 2 * HOURS
TABLE_ROWS = _WEEKLY + _SLOTS + 4 * HOURS

_MEMORY_DAYS = 6.0
_OFFSET_MEMORY_ROWS = 1000.0
# Once an hour has been seen this often, an incident moves it no further than an ordinary day could.
_SETTLED_DAYS = 3
_ORDINARY_OFFSETS = 2.0
_SPREAD_OF_AN_OFFSET = 1.25  # a Gaussian's standard deviation over its mean distance
_STUCK_ROWS, _NEARLY_ALWAYS = 16, 0.9
_MEMORY_MOVES = 2000.0


class Derived(NamedTuple):
    signals: Floats
    """[n, 6d + spare], one signal after another, NaN where absent. The spare columns are the caller's to fill."""
    means: Floats
    spreads: Floats
    """[n, d] what the hour usually holds, and how widely; NaN where that isn't known."""


def derive(
    rows: Floats, times: Floats, breaks: Flags, learned: Floats, at: int, segments: Segments, spare: int
) -> Derived:
    derived = Derived(
        np.full((len(rows), len(SPANS) * rows.shape[1] + spare), np.nan), *np.full((2, *rows.shape), np.nan)
    )
    _derive(rows, times, breaks, learned, at, segments, derived)
    return derived


@compiled
def _slots(hours: float) -> tuple[int, int]:
    """For hours since 1970, which began on a Thursday: the rows of this hour in the daily and the weekly pattern."""
    hour, weekend = int(hours % HOURS), (hours // HOURS + 3) % 7 >= 5
    return _SLOTS + 2 * hour, _SLOTS + 2 * (hour + HOURS * weekend)


@compiled
def _learn_hour(pattern: Floats, slot: int) -> None:
    for j in range(pattern.shape[1]):
        if pattern[_HOUR_ROWS, j]:
            days = pattern[slot + 1, j] = pattern[slot + 1, j] + 1
            pattern[slot, j] += pattern[_HOUR_SUM, j] / pattern[_HOUR_ROWS, j] / min(days, _MEMORY_DAYS)
            pattern[_HOUR_SUM, j] = pattern[_HOUR_ROWS, j] = 0.0


@compiled
def _offset(pattern: Floats, slot: int, j: int, value: float) -> float:
    """From what this slot usually holds; NaN the first time."""
    offset = learned = value - pattern[slot, j]
    if pattern[slot + 1, j]:
        pattern[_OFFSET_ROWS, j] = min(pattern[_OFFSET_ROWS, j] + 1, _OFFSET_MEMORY_ROWS)
        limit = _ORDINARY_OFFSETS * pattern[_USUAL_OFFSET, j]
        pattern[_USUAL_OFFSET, j] += (abs(offset) - pattern[_USUAL_OFFSET, j]) / pattern[_OFFSET_ROWS, j]
        if pattern[slot + 1, j] >= _SETTLED_DAYS:
            learned = min(max(offset, -limit), limit)
    pattern[_HOUR_SUM, j] += learned
    pattern[_HOUR_ROWS, j] += 1
    return float(offset if pattern[slot + 1, j] else np.nan)


@compiled
def _is_still(own: Floats, j: int, repeated: bool) -> bool:
    """The usual length of a run of one value is learned when a run ends, so none can excuse itself."""
    if repeated:
        own[REPEATS, j] += 1
    else:
        rate = max(1 / (own[MOVES, j] + 1), 1 / _MEMORY_MOVES)
        own[USUAL_RUN, j] += rate * (own[REPEATS, j] + 1 - own[USUAL_RUN, j])
        own[MOVES, j], own[REPEATS, j] = own[MOVES, j] + 1, 0.0
    return bool(min(own[REPEATS, j], own[MOVES, j]) >= _STUCK_ROWS and _NEARLY_ALWAYS * own[USUAL_RUN, j] < 1)


@compiled
def _derive(
    rows: Floats, times: Floats, breaks: Flags, learned: Floats, at: int, segments: Segments, derived: Derived
) -> None:
    width, signals = rows.shape[1], derived.signals
    for segment, owner in enumerate(segments.owners):
        own = learned[owner, at + 1 : at + 1 + TABLE_ROWS * width].reshape(TABLE_ROWS, width)
        daily, weekly = own[_PATTERNS:_WEEKLY], own[_WEEKLY:]
        for t in range(segments.bounds[segment], segments.bounds[segment + 1]):
            timed, now = not np.isnan(times[t]), np.floor(times[t] / 3600)
            if timed and now != learned[owner, at]:
                hour, hour_of_day = _slots(learned[owner, at])
                _learn_hour(daily, hour)
                _learn_hour(weekly, hour_of_day)
                learned[owner, at] = now
            hour, hour_of_day = _slots(learned[owner, at])
            for j in range(width):
                if np.isnan(rows[t, j]) or breaks[t]:
                    own[LAST, j] = np.nan
                if np.isnan(rows[t, j]):
                    continue
                value = min(max(rows[t, j], -LARGEST_VALUE), LARGEST_VALUE)
                signals[t, LEVEL * width + j] = value
                signals[t, STEP * width + j] = value - own[LAST, j]
                signals[t, STEP_SIZE * width + j] = abs(value - own[LAST, j])
                if not np.isnan(own[LAST, j]):
                    signals[t, STILL * width + j] = _is_still(own, j, value == own[LAST, j])
                own[LAST, j] = value
                if timed:
                    pattern, slot = (weekly, hour_of_day) if weekly[hour_of_day + 1, j] else (daily, hour)
                    if pattern[slot + 1, j] and pattern[_OFFSET_ROWS, j]:
                        derived.means[t, j] = pattern[slot, j]
                        derived.spreads[t, j] = _SPREAD_OF_AN_OFFSET * pattern[_USUAL_OFFSET, j]
                    signals[t, OFF_HOUR * width + j] = _offset(daily, hour, j, value)
                    signals[t, OFF_DAY * width + j] = _offset(weekly, hour_of_day, j, value)
