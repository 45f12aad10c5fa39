"""How far each signal of a `moving` stream ordinarily goes, averaged over a few spans of rows.

A range reaches from the signal's centre to the furthest that its average has been, on each side. A row's ratio is

    (distance from the centre + pad) / (reach on that side + pad),        pad = a quarter of both reaches

so 1 is a new record. Three rules keep a range honest:

- It learns late, at the end of each block of rows, so a ramp can't widen the range that judges it. A long average
  takes a step as a ramp, so where the signal has a steady level, its range learns later still.
- It fades towards the usual excursion, geometrically, so a large record goes about as soon as a small one.
- A gross excursion of a steady signal is an incident, and is not kept once it is over. If it comes again, it is.
"""

from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Flags, Floats, Ints, compiled

# A signal's words.
ROWS, CENTRE, CAUTION = range(3)
SIGNAL_WORDS = 3
# A range's words: its average, then these for the high side, and for the low side with the sign turned.
AVERAGE = 0
BLOCK, EPISODE, PEAK, ODD, USUAL = range(1, 6)
SIDE_WORDS = 5
RANGE_WORDS = 1 + 2 * SIDE_WORDS

BLOCK_ROWS = 8
LARGEST_RATIO = 1e6
_NOTHING = -1e300
_PAD = 0.25
_MEMORY_ROWS = 2000.0
_FADE_ROWS = 6000.0
_YOUNG_ROWS = 200  # before which whatever a signal does is ordinary
_ROUNDING = 2e-14
_GROSS = 3.0
_KEPT_OF_GROSS = 1.75
_STEADY = 2.6  # the reach over the usual excursion; more means a signal of rare spikes
# A young range is broken as often as its rows are few, and in the first rows by any amount.
_MATURE_ROWS = 1500.0
_YOUTH = 0.125
_INFANT_ROWS = 24.0
_FAR, _STEADY_SPAN = 0.8, 16
_WAITING_BLOCKS = 4


class Plan(NamedTuple):
    """Which ranges a model keeps. Those of signal c are `bounds[c]` to `bounds[c + 1]`, the shortest span first."""

    bounds: Ints
    spans: Floats
    level: Ints
    """For each signal, the one whose size sets its rounding error."""


@compiled
def _reach(ranges: Floats, r: int, side: int, centre: float, open_episode: bool) -> float:
    peak = ranges[r, side * SIDE_WORDS + PEAK]
    if open_episode:
        peak = max(peak, ranges[r, side * SIDE_WORDS + EPISODE])
    return float(max(peak - (1 - 2 * side) * centre, 0.0))


@compiled
def _pad(ranges: Floats, r: int, centre: float, open_episode: bool) -> float:
    return _PAD * (_reach(ranges, r, 0, centre, open_episode) + _reach(ranges, r, 1, centre, open_episode))


@compiled
def ordinary_bounds(ranges: Floats, r: int) -> tuple[float, float]:
    """The lowest and highest that the average had been before the present episode."""
    return -ranges[r, SIDE_WORDS + PEAK], ranges[r, PEAK]


@compiled
def present_bounds(ranges: Floats, r: int) -> tuple[float, float]:
    low, high = ordinary_bounds(ranges, r)
    return min(low, -ranges[r, SIDE_WORDS + EPISODE]), max(high, ranges[r, EPISODE])


def outside(signals: Floats, ranges: Floats, plan: Plan) -> Flags:
    """For each signal, whether its averages stand far from its centre. Those of few rows often do, and don't count."""
    owner = np.repeat(np.arange(len(signals)), np.diff(plan.bounds))
    offset = ranges[:, AVERAGE] - signals[owner, CENTRE]
    reach = np.where(offset > 0, ranges[:, PEAK], -ranges[:, SIDE_WORDS + PEAK]) - signals[owner, CENTRE]
    far = (np.abs(offset) > _FAR * np.abs(reach)) & (plan.spans >= _STEADY_SPAN) & (signals[owner, ROWS] > 0)
    return np.asarray(np.bincount(owner, far) > 0)


@compiled
def _begin(value: float, c: int, signals: Floats, ranges: Floats, plan: Plan) -> None:
    signals[c, CENTRE], signals[c, CAUTION] = value, np.inf
    for r in range(plan.bounds[c], plan.bounds[c + 1]):
        ranges[r, AVERAGE] = value
        for at in range(1, RANGE_WORDS):
            ranges[r, at] = 0.0 if (at - USUAL) % SIDE_WORDS == 0 else _NOTHING


@compiled
def observe(values: Floats, signals: Floats, ranges: Floats, plan: Plan, ratios: Floats) -> None:
    """Take a row of signals. `ratios` gets the largest ratio of each, negative if that is on the low side."""
    bounds, spans, level = plan
    for c in range(len(values)):
        value, furthest = values[c], 0.0
        if np.isnan(value):
            ratios[c] = 0.0
            continue
        rows = signals[c, ROWS] = signals[c, ROWS] + 1
        if rows == 1:
            _begin(value, c, signals, ranges, plan)
        centre, rounding = signals[c, CENTRE], _ROUNDING * abs(signals[level[c], CENTRE]) + 1e-300
        for r in range(np.uint64(bounds[c]), np.uint64(bounds[c + 1])):
            average = ranges[r, AVERAGE] = ranges[r, AVERAGE] + (value - ranges[r, AVERAGE]) / min(spans[r], rows)
            ranges[r, BLOCK] = max(ranges[r, BLOCK], average)
            ranges[r, SIDE_WORDS + BLOCK] = max(ranges[r, SIDE_WORDS + BLOCK], -average)
            above = max(max(ranges[r, PEAK], ranges[r, EPISODE]) - centre, 0.0)
            below = max(max(ranges[r, SIDE_WORDS + PEAK], ranges[r, SIDE_WORDS + EPISODE]) + centre, 0.0)
            pad, offset = _PAD * (above + below), average - centre
            # A signal that has never moved has no range, and its first move says little until it has been still long.
            judged = rows > BLOCK_ROWS + spans[r] and (pad > rounding or rows > _YOUNG_ROWS)
            ratio = (abs(offset) + pad) / ((above if offset > 0 else below) + pad + rounding) if judged else 0.0
            furthest = np.copysign(ratio, offset) if ratio > abs(furthest) else furthest
        ratios[c] = min(max(furthest, -LARGEST_RATIO), LARGEST_RATIO) / signals[c, CAUTION]


@compiled
def prompt_ratio(signals: Floats, ranges: Floats, plan: Plan, c: int) -> float:
    """The largest ratio among a signal's short averages, whose ranges never wait to learn."""
    centre, furthest = signals[c, CENTRE], 0.0
    for r in range(plan.bounds[c], plan.bounds[c + 1]):
        if plan.spans[r] < _STEADY_SPAN:
            pad, offset = _pad(ranges, r, centre, True), ranges[r, AVERAGE] - centre
            reach = _reach(ranges, r, int(offset < 0), centre, True)
            furthest = max(furthest, (abs(offset) + pad) / (reach + pad + 1e-300))
    return float(furthest / signals[c, CAUTION])


@compiled
def _waits(ranges: Floats, r: int, first: int, centre: float, span: float, rows: float) -> bool:
    """Whether a long average that keeps within the usual noise of the shortest leaves this block for later."""
    if span < _STEADY_SPAN or rows // BLOCK_ROWS % _WAITING_BLOCKS == 0:
        return False
    reaches = _reach(ranges, r, 0, centre, False) + _reach(ranges, r, 1, centre, False)
    return bool(reaches < ranges[first, USUAL] + ranges[first, SIDE_WORDS + USUAL])


@compiled
def end_block(signals: Floats, ranges: Floats, plan: Plan) -> None:
    """Learn the rows since the last block."""
    for c in range(len(signals)):
        rows, first = signals[c, ROWS], plan.bounds[c]
        if rows == 0 or ranges[first, BLOCK] == _NOTHING:
            continue
        rate = min(BLOCK_ROWS / min(rows, _MEMORY_ROWS), 1.0)
        centre, slowest = signals[c, CENTRE], plan.bounds[c + 1] - 1
        target = ranges[slowest, AVERAGE]
        if rows > _YOUNG_ROWS:
            low, high = ordinary_bounds(ranges, first)
            target = min(max(target, low), high)
        centre = signals[c, CENTRE] = target if rows <= plan.spans[slowest] else centre + rate * (target - centre)
        signals[c, CAUTION] = (1 + _MATURE_ROWS / rows) ** _YOUTH * (1 + (_INFANT_ROWS / rows) ** 2)
        for r in range(first, slowest + 1):
            if rows > _YOUNG_ROWS and _waits(ranges, r, first, centre, plan.spans[r], rows):
                continue
            pad = _pad(ranges, r, centre, False)
            for side in range(2):
                at = side * SIDE_WORDS
                excursion = max(ranges[r, at + BLOCK] - (1 - 2 * side) * centre, 0.0)
                if rows > _YOUNG_ROWS:
                    excursion = min(excursion, _reach(ranges, r, side, centre, False) + pad)
                else:
                    ranges[r, at + PEAK] = max(ranges[r, at + PEAK], ranges[r, at + BLOCK])
                ranges[r, at + USUAL] += rate * (excursion - ranges[r, at + USUAL])
                ranges[r, at + EPISODE] = max(ranges[r, at + EPISODE], ranges[r, at + BLOCK])
                ranges[r, at + BLOCK] = _NOTHING


@compiled
def _is_incident(ranges: Floats, r: int, side: int, centre: float) -> bool:
    """Whether the episode took a steady signal grossly beyond its range."""
    at, pad = side * SIDE_WORDS, _pad(ranges, r, centre, False)
    reach, usual = _reach(ranges, r, side, centre, False) + pad, ranges[r, at + USUAL]
    return bool(_reach(ranges, r, side, centre, True) + pad > _GROSS * reach and reach < _STEADY * (usual + pad))


@compiled
def _is_still_out(ranges: Floats, r: int, side: int, centre: float) -> bool:
    return bool((1 - 2 * side) * (ranges[r, AVERAGE] - centre) > _reach(ranges, r, side, centre, False))


@compiled
def has_open_incident(signals: Floats, ranges: Floats, plan: Plan) -> bool:
    for c in range(len(signals)):
        for r in range(plan.bounds[c], plan.bounds[c + 1] if signals[c, ROWS] else 0):
            side = int(ranges[r, AVERAGE] < signals[c, CENTRE])
            if _is_incident(ranges, r, side, signals[c, CENTRE]) and _is_still_out(ranges, r, side, signals[c, CENTRE]):
                return True
    return False


@compiled
def end_episode(signals: Floats, ranges: Floats, plan: Plan, episode_rows: float) -> None:
    """Fade each range, and settle what it keeps of the episode."""
    fade = np.exp(-episode_rows / _FADE_ROWS)
    for c in range(len(signals)):
        centre = signals[c, CENTRE]
        for r in range(plan.bounds[c], plan.bounds[c + 1] if signals[c, ROWS] else 0):
            if ranges[r, EPISODE] == _NOTHING:
                continue
            pad = _pad(ranges, r, centre, False) + 1e-300
            incidents = (_is_incident(ranges, r, 0, centre), _is_incident(ranges, r, 1, centre))
            for side in range(2):
                at, origin = side * SIDE_WORDS, (1 - 2 * side) * centre
                usual = ranges[r, at + USUAL] + pad
                peak = usual * ((max(ranges[r, at + PEAK] - origin, 0.0) + pad) / usual) ** fade
                odd = usual * ((max(ranges[r, at + ODD] - origin, 0.0) + pad) / usual) ** fade
                episode = max(ranges[r, at + EPISODE] - origin, 0.0) + pad
                if incidents[side] and not _is_still_out(ranges, r, side, centre):
                    peak, odd = max(_KEPT_OF_GROSS * peak, min(episode, odd)), max(odd, episode)
                else:
                    peak = max(peak, episode)
                ranges[r, at + PEAK], ranges[r, at + ODD] = origin + (peak - pad), origin + (odd - pad)
                ranges[r, at + EPISODE] = _NOTHING
