"""The stopping rule of a `moving` stream: alarm when its signals leave their ranges further than chance would.

Each feature, and each known change, has the largest ratio r among its signals' `ranges`. The row's score is

    log mean φ(r),        φ(r) = r⁴ up to r = 1, and its tangent beyond

so several features at new records together count for as much as one lone spike far out. The `bar` turns it into
the statistic, whose threshold is log ARL. The ranges take in whatever lasts, so an incident always ends:
`recovered` if its signal has come back, and `adapted` if not.
"""

from typing import NamedTuple

import numpy as np

from diffusum.core import state as word
from diffusum.core.arrays import Floats, Ints, compiled
from diffusum.core.segments import Segments
from diffusum.detectors import tail_model
from diffusum.detectors.cusum import ALARM, CLEARED, Scan
from diffusum.detectors.further_changes import GRACE_ROWS, MARGIN_NATS
from diffusum.detectors.ranges import ranges
from diffusum.detectors.ranges import signals as signal
from diffusum.detectors.ranges.ranges import RANGE_WORDS, SIGNAL_WORDS, Plan

TRAINED_SPANS = (1, 4, 16, 64)

# What a stream has learned begins with the bar's words and these; its signals' and ranges' words follow.
_ROWS, _EPISODE_ROWS, _CALM_ROWS = range(tail_model.WORDS, tail_model.WORDS + 3)
HEAD_WORDS = tail_model.WORDS + 3
# In the state's block of incidents: a count of quiet rows, then these for each slot.
_QUIET_ROWS = word.INCIDENT_WORDS
_SIGNAL, _LOW, _HIGH, _TOTAL = range(4)
INCIDENT_WORDS = _QUIET_ROWS + 1 + 4 * word.MOST_INCIDENTS

_LEAST_RATIO = 0.3
ORDINARY_RATIO = 0.75
_CALM_RATIO = 1.3
_FAR_LARGER = 2.5
_SHORTEST_EPISODE_ROWS, _LONGEST_EPISODE_ROWS = 64, 256
_QUIET_SURPRISE = float(np.log(tail_model.LEVEL_ROWS)) + 1
_SETTLED_SPAN = 16  # whose average is about as steady as the mean of an incident's quiet rows


class Watch(NamedTuple):
    """A model's signals: six for each of `width` features, then what training added."""

    plan: Plan
    groups: Ints
    """For each signal, its feature, or `width` plus the number of its known change."""
    width: int
    evidence_rows: int

    @classmethod
    def of(cls, width: int, trained_groups: Ints, evidence_rows: int) -> "Watch":
        spans = [spans for spans in signal.SPANS.values() for _ in range(width)]
        features = np.tile(np.arange(width), len(signal.SPANS))
        level = np.r_[features, len(spans) + np.arange(len(trained_groups))]
        spans += [TRAINED_SPANS] * len(trained_groups)
        plan = Plan(np.cumsum([0, *map(len, spans)]), np.concatenate(spans).astype(float), level)
        return cls(plan, np.r_[features, trained_groups].astype(np.int64), width, evidence_rows)


def scan(values: Floats, states: Floats, learned: Floats, at: int, segments: Segments, watch: Watch) -> Scan:
    """Advance `states` and `learned[:, at:]` over signals [n, C]. At an alarm, `sums` holds their signed ratios."""
    result = Scan.of(np.empty_like(values), segments)
    _scan(values, states, learned, at, segments, watch, result)
    return result


@compiled
def _score(ratios: Floats) -> float:
    total = 0.0
    for ratio in ratios:
        total += (ratio * ratio) ** 2 if ratio < 1 else 4 * ratio - 3
    return float(np.log(total / len(ratios)))


@compiled
def _is_held_back(values: Floats, signals: Floats, table: Floats, state: Floats, watch: Watch) -> bool:
    """Under `min_rows`, a row outside the ranges of single rows is passed over until enough have come in a row."""
    loud = False
    for c in range(len(values)):
        r = watch.plan.bounds[c]
        if watch.plan.spans[r] == 1 and signals[c, ranges.ROWS] > ranges.BLOCK_ROWS:
            low, high = ranges.present_bounds(table, r)
            loud |= values[c] < low or values[c] > high
    state[word.LOUD_ROWS] = state[word.LOUD_ROWS] + 1 if loud else 0
    return bool(0 < state[word.LOUD_ROWS] < watch.evidence_rows)


@compiled
def _open(
    state: Floats, block: Floats, ratios: Floats, values: Floats, signals: Floats, table: Floats, watch: Watch
) -> int:
    """Note which signal will tell whether this incident has passed or stayed, and give that signal."""
    width, slot, winner = watch.width, word.free_slot(int(block[word.OPEN])), 0
    for c in range(len(ratios)):
        winner = c if abs(ratios[c]) > abs(ratios[winner]) else winner
    c, stepped = winner, winner // width == signal.STEP
    if stepped:
        c = signal.OFF_HOUR * width + winner % width
        c = c if not np.isnan(values[c]) and signals[c, ranges.ROWS] > _SHORTEST_EPISODE_ROWS else winner % width
    r, slowest = watch.plan.bounds[c], watch.plan.bounds[c + 1] - 1
    while watch.plan.spans[r] < _SETTLED_SPAN:
        r += 1
    low, high = ranges.ordinary_bounds(table, r)
    if stepped:  # a level that roams has wide bounds, so half the jump must be undone as well
        before = table[slowest, ranges.AVERAGE]
        half_way = (before + values[c]) / 2
        low, high = (low, min(high, half_way)) if half_way > before else (max(low, half_way), high)
    at = _QUIET_ROWS + 1 + 4 * slot
    block[at + _SIGNAL], block[at + _LOW], block[at + _HIGH] = c, low, high
    block[word.OPEN], block[word.AGE], state[word.LATCHED] = int(block[word.OPEN]) | 1 << slot, 0, 1
    return winner


@compiled
def _is_further_change(
    ratios: Floats, involved: Floats, signals: Floats, table: Floats, own_bar: Floats, threshold: float, watch: Watch
) -> bool:
    """Whether features outside the open incidents have left their ranges, or one inside has gone far further.

    Only a feature's own signals count, since those that read the whole row also move with the incident. Long
    averages don't show a further change, since they are still taking in the first. `ratios` is left with the new one.
    """
    others, further = np.full(len(involved), ORDINARY_RATIO), False
    for c in range(len(ratios)):
        group, kind = watch.groups[c], c // watch.width
        if kind < len(signal.KINDS) and not involved[group]:
            others[group] = max(others[group], abs(ratios[c]))
        elif (kind == signal.LEVEL or kind == signal.OFF_HOUR) and (
            min(abs(ratios[c]), ranges.prompt_ratio(signals, table, watch.plan, c)) >= _FAR_LARGER
        ):
            others[group], further = max(others[group], abs(ratios[c])), True
        else:
            ratios[c] = 0.0
    return bool(
        (further or others.max() > 1) and tail_model.surprise(own_bar, _score(others)) >= threshold + MARGIN_NATS
    )


@compiled
def _ends(block: Floats, values: Floats, signals: Floats, quiet: bool) -> int:
    """Count a latched stream's quiet rows. Once they are enough: its slots, and a byte higher those adapted to."""
    block[_QUIET_ROWS] = block[_QUIET_ROWS] + 1 if quiet else 0
    ended = int(block[word.OPEN])
    for slot in range(word.MOST_INCIDENTS):
        if ended >> slot & 1:
            at = _QUIET_ROWS + 1 + 4 * slot
            c = int(block[at + _SIGNAL])
            value = signals[c, ranges.CENTRE] if np.isnan(values[c]) else values[c]
            block[at + _TOTAL] = block[at + _TOTAL] + value if quiet else 0.0
            if not block[at + _LOW] <= block[at + _TOTAL] / tail_model.QUIET_ROWS <= block[at + _HIGH]:
                ended |= 1 << (word.MOST_INCIDENTS + slot)
    return ended if block[_QUIET_ROWS] >= tail_model.QUIET_ROWS else 0


@compiled
def _learn(head: Floats, signals: Floats, table: Floats, plan: Plan, largest: float) -> None:
    head[_ROWS] += 1
    head[_EPISODE_ROWS] += 1
    head[_CALM_ROWS] = 0 if largest > _CALM_RATIO else head[_CALM_ROWS] + 1
    if head[_ROWS] % ranges.BLOCK_ROWS:
        return
    ranges.end_block(signals, table, plan)
    calm = head[_EPISODE_ROWS] >= _SHORTEST_EPISODE_ROWS and head[_CALM_ROWS] >= tail_model.QUIET_ROWS
    if head[_EPISODE_ROWS] >= _LONGEST_EPISODE_ROWS or (calm and not ranges.has_open_incident(signals, table, plan)):
        ranges.end_episode(signals, table, plan, head[_EPISODE_ROWS])
        head[_EPISODE_ROWS] = 0


@compiled
def _scan(
    values: Floats, states: Floats, learned: Floats, at: int, segments: Segments, watch: Watch, result: Scan
) -> None:
    count_signals, count_groups, plan = len(watch.groups), watch.groups.max() + 1, watch.plan
    largest = np.empty(count_groups)
    ranges_at = at + HEAD_WORDS + count_signals * SIGNAL_WORDS
    for segment, owner in enumerate(segments.owners):
        state, head = states[owner], learned[owner, at : at + HEAD_WORDS]
        signals = learned[owner, at + HEAD_WORDS : ranges_at].reshape(count_signals, SIGNAL_WORDS)
        table = learned[owner, ranges_at:].reshape(len(plan.spans), RANGE_WORDS)
        rings = state[word.HEADER_WORDS : word.SUMS].view(np.uint8)
        # A group has no sum, so that word says whether it is part of an open incident.
        involved = state[word.SUMS : word.SUMS + count_groups]
        onsets = state[word.SUMS + count_groups : word.SUMS + 2 * count_groups]
        block = state[word.SUMS + 2 * count_groups :][:INCIDENT_WORDS]
        threshold = state[word.THRESHOLD]
        for t in range(segments.bounds[segment], segments.bounds[segment + 1]):
            count = state[word.COUNT] = state[word.COUNT] + 1
            row, ratios = values[t], result.sums[t]
            if watch.evidence_rows > 1 and _is_held_back(row, signals, table, state, watch):
                result.path[t] = state[word.STATISTIC]
                word.remember(rings, int(count) - 1, state[word.STATISTIC] / threshold)
                continue
            ranges.observe(row, signals, table, plan, ratios)
            largest[:] = _LEAST_RATIO
            for c in range(count_signals):
                if watch.groups[c] >= watch.width or c // watch.width == signal.STILL:
                    ratios[c] = max(ratios[c], 0.0)  # a low Z is evidence against its change, and moving again is good
                largest[watch.groups[c]] = max(largest[watch.groups[c]], abs(ratios[c]))
            score = _score(largest)
            result.path[t] = state[word.STATISTIC] = statistic = tail_model.surprise(head, score)
            word.remember(rings, int(count) - 1, statistic / threshold)

            slot = word.free_slot(int(block[word.OPEN]))
            alarm = statistic >= threshold
            if alarm and state[word.LATCHED]:
                alarm = block[word.AGE] >= GRACE_ROWS and slot < word.MOST_INCIDENTS
                alarm = alarm and _is_further_change(ratios, involved, signals, table, head, threshold, watch)
            if alarm:
                winner = _open(state, block, ratios, row, signals, table, watch)
                result.marks[t], result.slots[t] = ALARM, slot
                result.onsets[t] = onsets[watch.groups[winner]]
            if state[word.LATCHED]:
                if block[word.AGE] < GRACE_ROWS:
                    for c in range(len(signal.KINDS) * watch.width):
                        if abs(ratios[c]) > 1:
                            involved[watch.groups[c]] = 1.0
                block[word.AGE] += 1
                ended = _ends(block, row, signals, statistic < min(threshold, _QUIET_SURPRISE))
                if ended:
                    result.marks[t], result.slots[t] = CLEARED * state[word.LATCHES], ended
                    state[word.LATCHED] = block[: word.AGE + 1] = block[_QUIET_ROWS:] = involved[:] = 0.0
            for group in range(count_groups):
                level = signal.LEVEL * watch.width + group
                if largest[group] < 1 or (
                    involved[group] and ranges.prompt_ratio(signals, table, plan, level) < _CALM_RATIO
                ):
                    onsets[group] = count
            tail_model.learn(head, score)
            _learn(head, signals, table, plan, largest.max())
        for i in range(word.HEADER_WORDS):
            result.headers[segment, i] = state[i]
