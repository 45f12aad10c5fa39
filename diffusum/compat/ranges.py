"""What an `auto` or `moving` stream had learned in format 2, which was a range of extremes for each signal and span.

A range becomes the scale of the member with that signal and span, and the hourly patterns become the calendar.
Members that had no range, the relations between features and the tail model start afresh.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from diffusum.core.arrays import Floats
from diffusum.core.schema import Schema
from diffusum.detectors.self_scaling import features, recovery
from diffusum.detectors.self_scaling.bank import FIRST_OF, LEVEL, REPEAT, SEASONAL, SMOOTHED_OF, SPANS, STEP, STEP_SIZE

# The old signals in their order, each with today's and its spans. The fifth was by kind of day, the sixth a stuck flag.
_SIGNALS = (
    (LEVEL, (1, 4, 16, 64)),
    (STEP, (1, 8)),
    (STEP_SIZE, (16, 128)),
    (SEASONAL, (1, 4, 16, 64)),
    (SEASONAL, (1, 4, 16)),
    (REPEAT, (1,)),
)
_RECORD_IN_SCALES = {1: 3.7, 4: 3.4, 8: 3.7, 16: 3.1, 64: 2.7, 128: 2.5}  # for some 6,000 Gaussian rows
_AVERAGE, _HIGH_PEAK, _LOW_PEAK = 0, 3, 8
_FEWEST_ROWS = 16


def read(take: Callable[..., Floats], learned: Floats, schema: Schema, trained: int) -> None:
    """`take` gives the next words, in a shape."""
    own, stream, baselines = (schema.view(learned, name) for name in ("features", "stream", "baseline.features"))
    width, tuning = len(own), stream[0].tuning.features
    _, runs, daily, weekly, head = take(1), take(4, width), take(52, width), take(100, width), take(9)
    signals, _ = take(6, width, 3), take(trained, 3)
    ranges = [take(width, len(spans), 11) for _, spans in _SIGNALS]
    stream["rows"] = head[6]
    for j in np.flatnonzero(signals[0, :, 0] >= _FEWEST_ROWS):
        feature, bank = own[j], own[j].bank
        for old, (signal, spans) in enumerate(_SIGNALS[:4]):
            if signals[old, j, 0] >= _FEWEST_ROWS:
                _read_signal(bank, signal, spans, signals[old, j], ranges[old][j])
        feature.rows, (feature.last, feature.repeats, moves, usual_run) = signals[0, j, 0], runs[:, j]
        feature.longest_run = 10 * max(usual_run - 1, 0) if moves else feature.rows
        feature.lowest = max(-ranges[0][j, 0, _LOW_PEAK], -ranges[0][j, 0, _HIGH_PEAK], 0)
        repeats, m = 1 - 1 / max(usual_run, 1) if moves else 1.0, FIRST_OF[REPEAT]
        bank.centres[REPEAT], bank.scales[:, m], bank.rows[m] = repeats, np.sqrt(repeats * (1 - repeats)), feature.rows
        bank.centre_rows[REPEAT] = bank.centre_rows[LEVEL]
        bank.deviations[[LEVEL, STEP, STEP_SIZE, SEASONAL]] = (
            baselines[j].deviation,
            *[baselines[j].step] * 2,
            daily[2, j],
        )
        bank.saved_scales, bank.saved_centres = bank.scales, bank.centres
        _read_calendar(feature.calendar, bank.centres[LEVEL], daily[:, j], weekly[:, j], tuning.calendar.memory_days)
        features.weigh(feature, tuning)


def _read_signal(bank: Any, signal: int, spans: tuple[int, ...], head: Floats, ranges: Floats) -> None:
    rows, centre, _ = head
    bank.centres[signal], bank.centre_rows[signal] = centre, min(rows, 2000)
    for span, words in zip(spans[: len(SPANS[signal])], ranges.clip(-1e30, 1e30), strict=False):
        m, reaches = (
            FIRST_OF[signal] + SPANS[signal].index(span),
            np.array([words[_HIGH_PEAK] - centre, words[_LOW_PEAK] + centre]),
        )
        bank.scales[:, m], bank.rows[m] = reaches.clip(0, 1e30) / _RECORD_IN_SCALES[span], min(rows, 1e6)
        bank.averages[m] = np.clip(words[_AVERAGE] - centre, -1e30, 1e30)


def _read_calendar(calendar: Any, origin: float, daily: Floats, weekly: Floats, memory_days: float) -> None:
    """Each pattern has four words, of which the third is its usual error, and then a mean and a count for each hour."""
    means, days = np.r_[daily[4:], weekly[4:]].reshape(-1, 2).T
    calendar.origin, calendar.levels, calendar.days = (
        origin,
        np.where(days, means - origin, 0).clip(-1e30, 1e30),
        days.clip(max=memory_days),
    )
    calendar.spread, calendar.spread_rows = daily[2], 24 * bool(daily[3])
    calendar.spreads, calendar.errors = min(daily[2], 1e30), np.clip([daily[2], weekly[2]], 0, 1e30)


def resume(slot: int, old_signal: int, index: int, excursions: Any, learned: Floats, schema: Schema) -> None:
    """Put the feature that an open incident was about into an excursion. A trained signal had none of its own."""
    own, tuning = schema.view(learned, "features"), schema.view(learned, "stream")[0].tuning.alarms.recovery
    kind, j = divmod(old_signal, len(own))
    if kind >= len(_SIGNALS):
        m = SMOOTHED_OF[LEVEL]
        kind, j = 0, int(np.argmax(np.abs(own["bank"]["averages"][:, m]) * own["bank"]["weights"][:, 0, m]))
    feature, signal = own[j], _SIGNALS[kind][0]
    signal = signal if feature.bank.weights[0, FIRST_OF[signal]] else LEVEL
    m = int(FIRST_OF[signal]) + (signal in (LEVEL, SEASONAL))
    if not excursions[j].slots:
        recovery.begin(
            excursions[j], feature, np.zeros(len(SPANS)), int(feature.bank.averages[m] < 0), m, np.nan, 0.0, tuning
        )
        excursions[j].peak = abs(feature.bank.averages[FIRST_OF[LEVEL]])
    excursions[j].slots, feature.alarm_index = excursions[j].slots | 1 << slot, index
