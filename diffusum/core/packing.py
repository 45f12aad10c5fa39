"""States without their idle members, for storage. Most of a bank's sums stand at zero, so this is a few times smaller.

    header | recent statistic | d runs | the last rows | open incidents, if latched
    | (sum, age · 2²⁰ + k) for each member k that isn't idle
    | (word, K + i) for each word i of the front that isn't zero

The age is the count less the onset. A member is idle if both its sum and its age are zero.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Floats, Ints, compiled
from diffusum.core.state import COUNT, LATCHED, SUMS, Layout

MOST_MEMBERS = 2**20
_READ_WHILE_CALM = 64  # of the words for open incidents: all that either scan has but that table


class _Sizes(NamedTuple):
    members: int
    incident_words: int
    front_words: int


def _sizes(layout: Layout) -> _Sizes:
    return _Sizes(layout.members, layout.incident_words, layout.front_words)


def pack(states: Floats, layout: Layout) -> list[bytes]:
    most = states.size + len(states) * layout.front_words - (states[:, LATCHED] == 0).sum() * layout.incident_words
    words, bounds = np.empty(most + 2), np.zeros(len(states) + 1, np.int64)
    _pack(states, _sizes(layout), words, bounds)
    content = words.data.cast("B")
    return [content[start:stop].tobytes() for start, stop in pairwise((8 * bounds).tolist())]


def unpack(packed: Sequence[bytes], layout: Layout, into: Floats | None = None, rows: Ints | None = None) -> Floats:
    """Into those `rows` of an array, or into a new one.

    A stream that isn't latched gets no table for `followups`, which is most of its words: its alarm clears that.
    """
    states = np.empty((len(packed), layout.words)) if into is None else into
    sizes = np.fromiter(map(len, packed), np.int64, len(packed)) // 8
    if not _unpack(
        np.frombuffer(bytearray().join(packed)),
        sizes,
        _sizes(layout),
        states,
        np.arange(len(packed)) if rows is None else rows,
    ):
        raise ValueError("a stored state doesn't fit its model")
    return states


@compiled
def _whole_parts(state: Floats, layout: _Sizes, latched: bool) -> tuple[Floats, Floats, Floats]:
    incidents = state[SUMS + 2 * layout.members :]
    last = incidents[layout.incident_words + layout.front_words :]
    return state[:SUMS], last, incidents[: latched * layout.incident_words]


@compiled
def _pack(states: Floats, layout: _Sizes, words: Floats, bounds: Ints) -> None:
    at, members = 0, layout.members
    for s in range(len(states)):
        state = states[s]
        for part in _whole_parts(state, layout, state[LATCHED] != 0):
            for i in range(len(part)):
                words[at + i] = part[i]
            at += len(part)
        for k in range(members):
            # Written always and kept only if needed: a branch here would be mispredicted half the time.
            total, age = state[SUMS + k], state[COUNT] - state[SUMS + members + k]
            words[at], words[at + 1] = total, age * MOST_MEMBERS + k
            at += 2 * (total + age > 0)
        preprocessor = state[SUMS + 2 * members + layout.incident_words :]
        for i in range(layout.front_words):
            if preprocessor[i]:
                words[at], words[at + 1] = preprocessor[i], members + i
                at += 2
        bounds[s + 1] = at


@compiled
def _unpack(words: Floats, sizes: Ints, layout: _Sizes, states: Floats, rows: Ints) -> bool:
    """False if the words can't be states of this layout; compiled code checks no index by itself."""
    at, (members, incident_words, front_words) = 0, layout
    for s in range(len(rows)):
        state, end = states[rows[s]], at + sizes[s]
        latched = sizes[s] > LATCHED and words[at + LATCHED] != 0
        spare = sizes[s] - (len(state) - 2 * members - (not latched) * incident_words - front_words)
        if spare < 0 or spare % 2:
            return False
        for part in _whole_parts(state, layout, latched):
            for i in range(len(part)):
                part[i] = words[at + i]
            at += len(part)
        for k in range(members):
            state[SUMS + k], state[SUMS + members + k] = 0.0, state[COUNT]
        incidents = state[SUMS + 2 * members :]
        for i in range(0 if latched else min(incident_words, _READ_WHILE_CALM)):
            incidents[i] = 0.0
        for i in range(front_words):
            incidents[incident_words + i] = 0.0
        while at < end:
            age, k = divmod(int(words[at + 1]), MOST_MEMBERS)
            if k >= members + front_words:
                return False
            if k < members:
                state[SUMS + k], state[SUMS + members + k] = words[at], state[COUNT] - age
            else:
                state[SUMS + members + incident_words + k] = words[at]
            at += 2
    return True
