"""Follows a stream's times: where rows are absent for so long that the next doesn't follow on from the last."""

from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Flags, Floats, compiled
from diffusum.core.segments import Segments
from diffusum.core.state import COUNT

LAST, USUAL_STEP = range(2)
WORDS = 2

_GAP_STEPS = 4.0
_MEMORY_ROWS = 32.0


class Timeline(NamedTuple):
    """All are [n]."""

    seconds: Floats
    """A row without a time is taken to come one usual step after the last. NaN if there never was one."""
    steps: Floats
    """The seconds since the last row, or NaN."""
    breaks: Flags
    positions: Floats
    """Each row's index in its stream."""


def follow(times: Floats | None, states: Floats, at: int, segments: Segments, spacing_s: float) -> Timeline:
    """`spacing_s` is the usual step of a stream that has yet to show its own, or 0."""
    rows = int(segments.bounds[-1])
    seconds = np.full(rows, np.nan) if times is None else times.copy()
    timeline = Timeline(seconds, np.empty(rows), np.zeros(rows, np.bool_), np.empty(rows))
    _follow(states, at, segments, spacing_s, timeline)
    return timeline


def in_one_run(times: Floats, spacing_s: float = 0.0) -> Timeline:
    return follow(times, np.zeros((1, COUNT + 1 + WORDS)), COUNT + 1, Segments.whole(len(times)), spacing_s)


@compiled
def _follow(states: Floats, at: int, segments: Segments, spacing_s: float, timeline: Timeline) -> None:
    """The scan counts the rows later. Until then this does, and in the end it puts each count back."""
    for segment, owner in enumerate(segments.owners):
        own = states[owner, at : at + WORDS]
        for t in range(segments.bounds[segment], segments.bounds[segment + 1]):
            timeline.positions[t], timeline.steps[t] = states[owner, COUNT], np.nan
            states[owner, COUNT] += 1
            now, usual = timeline.seconds[t], own[USUAL_STEP] or spacing_s
            if own[LAST] and np.isnan(now):
                now = timeline.seconds[t] = own[LAST] + usual
            elif own[LAST]:
                step = timeline.steps[t] = now - own[LAST]
                timeline.breaks[t] = usual > 0 and abs(step) > _GAP_STEPS * usual
                if step > 0:
                    own[USUAL_STEP] = usual + (min(step, _GAP_STEPS * usual) - usual) / _MEMORY_ROWS if usual else step
            if not np.isnan(now):
                own[LAST] = now
    for segment, owner in enumerate(segments.owners):
        states[owner, COUNT] -= segments.bounds[segment + 1] - segments.bounds[segment]
