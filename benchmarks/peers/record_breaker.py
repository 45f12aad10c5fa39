"""A rival with no model and no calibration: alarm when a column breaks its own fading record by enough.

It keeps records of each column's value, the size of its step, and its distance from the same time of day,
each averaged over 1, 4 and 16 rows. The score is the furthest that any lies beyond, in widths of its range.
"""

import numpy as np

_SPANS = np.array([1, 4, 16])[:, None]
_FADE_ROWS, _MEAN_ROWS, _LATE_ROWS, _QUIET_ROWS = 10_000, 2000, 8, 30
_SLOTS_A_DAY, _DAYS_REMEMBERED = 96, 5


def _off_the_day(rows, times):
    spacing = 0 if times is None else int(np.median(np.diff(times)))
    if not 0 < spacing < 86_400 or 86_400 % spacing:
        return rows[:, :0]
    day = 86_400 // spacing
    rows_a_slot = max(day // _SLOTS_A_DAY, 1)
    slots, distances = np.arange(len(rows)) % day // rows_a_slot, np.zeros_like(rows)
    for slot in np.unique(slots):
        usual = np.zeros(rows.shape[1])
        for visit, t in enumerate(np.flatnonzero(slots == slot), 1):
            distances[t] = (rows[t] - usual) * (visit > rows_a_slot)
            usual += (rows[t] - usual) / min(visit, _DAYS_REMEMBERED * rows_a_slot)
    return distances


def scores(rows, times):
    signals = np.c_[rows, np.abs(np.diff(rows, axis=0, prepend=rows[:1])), _off_the_day(rows, times)]
    average, mean = np.tile(signals[0], (2, len(_SPANS), 1))
    sides = np.array([1, -1])[:, None, None]
    records = judged_by = sides * average
    found = np.full(len(rows), -np.inf)
    for t in range(1, len(rows)):
        average += (signals[t] - average) / np.minimum(_SPANS, t)
        found[t] = ((sides * average - judged_by) / (judged_by.sum(0) + 1e-3 * np.abs(mean) + 1e-9)).max()
        mean += (average - mean) / min(t, _MEAN_ROWS)
        records = np.maximum(sides * average, records + (sides * mean - records) / _FADE_ROWS)
        if t < 50 or t % _LATE_ROWS == 0:
            judged_by = records
    return found


def alarms(found, threshold):
    """(first row, last row + 1) of each run of high scores, which lasts until 30 rows have been quiet."""
    high = np.flatnonzero(found > threshold)
    runs = np.split(high, np.flatnonzero(np.diff(high) > _QUIET_ROWS) + 1)
    return [(run[0], run[-1] + _QUIET_ROWS) for run in runs if len(run)]
