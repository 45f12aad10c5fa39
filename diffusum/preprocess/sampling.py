"""Follows a stream whose rows come at another interval than the training rows did.

A frozen model knows how far a row lies from the last at one interval only. So of rows that come faster, it reads one
for each training interval, and the rows between count only if they are gross. Rows that come slower are all read.
"""

from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Floats, compiled
from diffusum.core.schema import Section, Span, floats
from diffusum.core.segments import Segments
from diffusum.preprocess.gaps import Timeline

BETWEEN, USUAL = 0.0, 1.0


class Sampling(NamedTuple):
    usual: Floats
    """The shortest, the usual and the longest interval of the training rows, in seconds. Empty if they had none."""

    @classmethod
    def none(cls) -> "Sampling":
        return cls(np.empty(0))

    @property
    def sections(self) -> dict[str, Section]:
        return {"sampling.elapsed": Section(float, min(len(self.usual), 1))}

    def intervals(self, timeline: Timeline, states: Floats, at: Span, segments: Segments) -> Floats | None:
        """For each row: BETWEEN, USUAL, or else the usual intervals since the last row read. None if all are USUAL."""
        if not len(self.usual):
            return None
        intervals = np.ones(len(timeline.steps))
        return intervals if _follow(timeline, states, at, segments, self.usual, intervals) else None


@compiled
def _follow(timeline: Timeline, states: Floats, at: Span, segments: Segments, usual: Floats, intervals: Floats) -> bool:
    differs = False
    for segment, owner in enumerate(segments.owners):
        elapsed = floats(states[owner], at)
        for t in range(segments.bounds[segment], segments.bounds[segment + 1]):
            if timeline.steps[t] > 0 and not timeline.breaks[t]:
                seconds = elapsed[0] + timeline.steps[t]
                intervals[t] = BETWEEN if seconds < usual[0] else seconds / usual[1] if seconds > usual[2] else USUAL
                elapsed[0], differs = seconds * (intervals[t] == BETWEEN), differs or intervals[t] != USUAL
            else:
                elapsed[0] = 0.0
    return differs
