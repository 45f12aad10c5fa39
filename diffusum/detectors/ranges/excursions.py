"""The stopping rule of a `moving` stream: alarm when its signals leave their ranges further than chance would.

Each feature, and each known change, has the largest ratio r among its signals' `ranges`. The row's score is

    log mean φ(r),        φ(r) = r⁴ up to r = 1, and its tangent beyond

so several features at new records together count for as much as one lone spike far out. The `tail_model` turns it into
the statistic, whose threshold is log ARL. The ranges take in whatever lasts, so an incident always ends:
`recovered` if its signal has come back, and `adapted` if not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Floats, Ints, compiled
from diffusum.core.schema import Span, floats, record, records, struct
from diffusum.core.segments import Segments
from diffusum.core.state import Header, count_row, header_in
from diffusum.detectors import incidents, tail_model
from diffusum.detectors.further_changes import GRACE_ROWS
from diffusum.detectors.incidents import Scan
from diffusum.detectors.ranges import ranges
from diffusum.detectors.ranges import signals as signal
from diffusum.detectors.ranges.ranges import RANGE_WORDS, SIGNAL_WORDS, Plan
from diffusum.detectors.tail_model import Tail

TRAINED_SPANS = (1, 4, 16, 64)


@struct
class Episode:
    rows: float
    episode_rows: float
    calm_rows: float


@struct
class Reference:
    """Tells whether an incident has passed or stayed."""

    signal: int
    low: float
    high: float
    total: float
    quiet_rows: float  # of the stream, in the first slot


_MARGIN_NATS = 4.0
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


@compiled
def _score(ratios: Floats) -> float:
    total = 0.0
    for ratio in ratios:
        total += (ratio * ratio) ** 2 if ratio < 1 else 4 * ratio - 3
    return float(np.log(total / len(ratios)))


@compiled
def _is_held_back(values: Floats, signals: Floats, table: Floats, header: Header, watch: Watch) -> bool:
    """Under `min_rows`, a row outside the ranges of single rows is passed over until enough have come in a row."""
    loud = False
    for c in range(len(values)):
        r = watch.plan.bounds[c]
        if watch.plan.spans[r] == 1 and signals[c, ranges.ROWS] > ranges.BLOCK_ROWS:
            low, high = ranges.present_bounds(table, r)
            loud |= values[c] < low or values[c] > high
    header.loud_rows = header.loud_rows + 1 if loud else 0
    return bool(0 < header.loud_rows < watch.evidence_rows)


@compiled
def _open(
    header: Header,
    references: Sequence[Reference],
    onsets: Floats,
    values: Floats,
    signals: Floats,
    table: Floats,
    watch: Watch,
    result: Scan,
    t: int,
) -> None:
    """Open an incident, and note which signal will tell whether it has passed or stayed."""
    width, ratios, winner = watch.width, result.evidence[t, : len(values)], 0
    for c in range(len(ratios)):
        winner = c if abs(ratios[c]) > abs(ratios[winner]) else winner
    c, stepped = winner, winner // width == signal.STEP
    if stepped:
        c = signal.OFF_HOUR * width + winner % width
        c = c if not np.isnan(values[c]) and signals[c, ranges.ROWS] > _SHORTEST_EPISODE_ROWS else winner % width
    r, slowest = watch.plan.bounds[c], watch.plan.bounds[c + 1] - 1
    while watch.plan.spans[r] < _SETTLED_SPAN and r < slowest:
        r += 1
    low, high = ranges.ordinary_bounds(table, r)
    if stepped:  # a level that roams has wide bounds, so half the jump must be undone as well
        before = table[slowest, ranges.AVERAGE]
        half_way = (before + values[c]) / 2
        low, high = (low, min(high, half_way)) if half_way > before else (max(low, half_way), high)
    reference = references[incidents.open_incident(header, result, t, int(onsets[watch.groups[winner]]))]
    reference.signal, reference.low, reference.high = c, low, high


@compiled
def _is_further_change(
    ratios: Floats, involved: Floats, signals: Floats, table: Floats, tail: Tail, threshold: float, watch: Watch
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
    return bool((further or others.max() > 1) and tail_model.surprise(tail, _score(others)) >= threshold + _MARGIN_NATS)


@compiled
def _adapted(header: Header, references: Sequence[Reference], values: Floats, signals: Floats, quiet: bool) -> int:
    """Count a latched stream's quiet rows, and give the slots whose signals have not come back in them."""
    references[0].quiet_rows, adapted = references[0].quiet_rows + 1 if quiet else 0, 0
    for slot, reference in enumerate(references):
        if header.open_slots >> slot & 1:
            c = reference.signal
            value = signals[c, ranges.CENTRE] if np.isnan(values[c]) else values[c]
            reference.total = reference.total + value if quiet else 0.0
            adapted |= (not reference.low <= reference.total / tail_model.QUIET_ROWS <= reference.high) << slot
    return adapted


@compiled
def _learn(head: Episode, signals: Floats, table: Floats, plan: Plan, largest: float) -> None:
    head.rows += 1
    head.episode_rows += 1
    head.calm_rows = 0 if largest > _CALM_RATIO else head.calm_rows + 1
    if head.rows % ranges.BLOCK_ROWS:
        return
    ranges.end_block(signals, table, plan)
    calm = head.episode_rows >= _SHORTEST_EPISODE_ROWS and head.calm_rows >= tail_model.QUIET_ROWS
    if head.episode_rows >= _LONGEST_EPISODE_ROWS or (calm and not ranges.has_open_incident(signals, table, plan)):
        ranges.end_episode(signals, table, plan, head.episode_rows)
        head.episode_rows = 0


@compiled
def scan(
    values: Floats, states: Floats, learned: Floats, at: Sequence[Span], segments: Segments, watch: Watch, result: Scan
) -> None:
    """Advance the streams over signals [n, C]. At an alarm, the evidence begins with their signed ratios."""
    count_signals, count_groups, plan = len(watch.groups), watch.groups.max() + 1, watch.plan
    largest, (involved_at, ages_at, references_at, tail_at, episode_at, signals_at, ranges_at) = (
        np.empty(count_groups),
        at,
    )
    for segment, owner in enumerate(segments.owners):
        state, own = states[owner], learned[owner]
        header, tail, head = header_in(state), record(own, tail_at, Tail), record(own, episode_at, Episode)
        signals = floats(own, signals_at).reshape(count_signals, SIGNAL_WORDS)
        table = floats(own, ranges_at).reshape(len(plan.spans), RANGE_WORDS)
        involved, ages = floats(state, involved_at), floats(state, ages_at)
        references, threshold = records(state, references_at, Reference), header.threshold
        if not tail.scale:
            tail_model.begin(tail, watch.width)
        for t in range(segments.bounds[segment], segments.bounds[segment + 1]):
            row, ratios = values[t], result.evidence[t, :count_signals]
            ages += 1
            if watch.evidence_rows > 1 and _is_held_back(row, signals, table, header, watch):
                result.path[t] = header.statistic
                count_row(header, header.statistic)
                continue
            ranges.observe(row, signals, table, plan, ratios)
            largest[:] = _LEAST_RATIO
            for c in range(count_signals):
                if watch.groups[c] >= watch.width or c // watch.width == signal.STILL:
                    ratios[c] = max(ratios[c], 0.0)  # a low Z is evidence against its change, and moving again is good
                largest[watch.groups[c]] = max(largest[watch.groups[c]], abs(ratios[c]))
            score = _score(largest)
            result.path[t] = statistic = tail_model.surprise(tail, score)
            count_row(header, statistic)

            alarm = statistic >= threshold
            if alarm and header.open_slots:
                alarm = header.age >= GRACE_ROWS and incidents.has_room(header)
                alarm = alarm and _is_further_change(ratios, involved, signals, table, tail, threshold, watch)
            if alarm:
                _open(header, references, header.count - ages, row, signals, table, watch, result, t)
                result.evidence[t, count_signals:] = row
            if header.open_slots:
                if header.age < GRACE_ROWS:
                    for c in range(len(signal.KINDS) * watch.width):
                        if abs(ratios[c]) > 1:
                            involved[watch.groups[c]] = 1.0
                incidents.extend(header)
                adapted = _adapted(header, references, row, signals, statistic < min(threshold, _QUIET_SURPRISE))
                if references[0].quiet_rows >= tail_model.QUIET_ROWS:
                    incidents.clear(header, result, t, header.open_slots, adapted)
                    floats(state, references_at)[:] = involved[:] = 0.0
            for group in range(count_groups):
                level = signal.LEVEL * watch.width + group
                if largest[group] < 1 or (
                    involved[group] and ranges.prompt_ratio(signals, table, plan, level) < _CALM_RATIO
                ):
                    ages[group] = 0
            tail_model.learn(tail, score)
            _learn(head, signals, table, plan, largest.max())
        result.counts[segment], result.statistics[segment] = header.count, header.statistic
