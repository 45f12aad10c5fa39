"""The incident tracker: opens, extends and clears a stream's incidents, for every stopping rule.

A rule decides when; this keeps the books. Each open incident has a slot, which is a bit in the stream's header.
What happens at each row is marked in a `Scan`, from which `alerts.findings` makes the events.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from diffusum.core.arrays import Floats, Ints, compiled
from diffusum.core.replay import Run, assign, directly
from diffusum.core.schema import struct
from diffusum.core.state import Header

ALARM, CLEARED = 1, 2


@struct
class Incident:
    """What its `cleared` repeats of its alarm."""

    index: int
    onset: int
    change: int


class Scan(NamedTuple):
    """What a stopping rule made of n rows."""

    path: Floats  # [n] the statistic
    marks: NDArray[np.int8]  # [n] 0, ALARM or CLEARED
    slots: Ints  # [n] at an ALARM, its slot; at CLEARED, a bit for each slot that ended
    adapted: Ints  # [n] at CLEARED, a bit for each of those that did not recover
    onsets: Ints  # [n] at an ALARM
    evidence: Floats  # [n, any] at an ALARM, what the rule needs to explain it
    counts: Ints  # [segments] the owner's count after each segment
    statistics: Floats  # [segments] and its statistic

    @classmethod
    def empty(cls, evidence: Floats, segments: int, run: Run = directly) -> "Scan":
        rows = len(evidence)
        assign(run, marks := np.empty(rows, np.int8), 0)
        slots, adapted, onsets = np.empty(rows, np.int64), np.empty(rows, np.int64), np.empty(rows, np.int64)
        ends = np.empty(segments, np.int64), np.empty(segments)
        return cls(np.empty(rows), marks, slots, adapted, onsets, evidence, *ends)


@compiled
def has_room(header: Header, most: int) -> bool:
    return header.open_slots != (1 << most) - 1


@compiled
def open_incident(header: Header, scan: Scan, t: int, onset: int) -> int:
    """Raise an alarm at row t, and give its slot. There must be room."""
    slot = 0
    while header.open_slots >> slot & 1:
        slot += 1
    header.open_slots, header.age = header.open_slots | 1 << slot, 0
    scan.marks[t], scan.slots[t], scan.onsets[t] = ALARM, slot, onset
    return slot


@compiled
def extend(header: Header) -> None:
    """The open incidents have lasted another row."""
    header.age += 1


@compiled
def clear(header: Header, scan: Scan, t: int, slots: int, adapted: int) -> None:
    """End the incidents in `slots`. That is no event under `restart`, nor for those that were accepted."""
    if header.latches and slots & ~header.accepted_slots:
        scan.marks[t], scan.slots[t], scan.adapted[t] = CLEARED, slots & ~header.accepted_slots, adapted
    header.open_slots, header.accepted_slots, header.age = header.open_slots & ~slots, header.accepted_slots & ~slots, 0
