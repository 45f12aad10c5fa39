"""States without their zeros, for storage. Most of a bank's sums stand at zero, so this is a few times smaller.

    the header | for each 64 words after it: a bit mask, and the words that are not zero

Sections that are only used while an incident is open are left out at other times, and `unpack` doesn't touch them.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from diffusum.core.arrays import Floats, Ints, compiled
from diffusum.core.schema import Schema
from diffusum.core.state import HEADER_WORDS, header_in


def pack(states: Floats, schema: Schema) -> list[bytes]:
    words, bounds = np.empty(len(states) * (schema.size * 65 // 64 + 2), np.int64), np.zeros(len(states) + 1, np.int64)
    _pack(states, schema.calm_size, words, bounds)
    content = words.data.cast("B")
    return [content[start:stop].tobytes() for start, stop in pairwise((8 * bounds).tolist())]


def unpack(packed: Sequence[bytes], schema: Schema, into: Floats | None = None, rows: Ints | None = None) -> Floats:
    """Into those `rows` of an array, or into a new one."""
    states = np.zeros((len(packed), schema.size)) if into is None else into
    words, ends = np.frombuffer(bytearray().join(packed), np.int64), np.cumsum([len(one) // 8 for one in packed])
    rows = np.arange(len(packed)) if rows is None else rows
    if len(packed) and not _unpack(words, ends, schema.calm_size, schema.checksum, states, rows):
        raise ValueError("a stored state doesn't fit its model")
    return states


@compiled
def words_in_use(state: Floats, calm_size: int) -> int:
    return len(state) if header_in(state).open_slots else calm_size


@compiled
def _pack(states: Floats, calm_size: int, words: Ints, bounds: Ints) -> None:
    at = 0
    for s in range(len(states)):
        state, used = states[s].view(np.int64), words_in_use(states[s], calm_size)
        for i in range(HEADER_WORDS):
            words[at + i] = state[i]
        at += HEADER_WORDS
        for start in range(HEADER_WORDS, used, 64):
            mask_at, mask, at = at, 0, at + 1
            for i in range(start, min(start + 64, used)):
                # Written always and kept only if needed: a branch here would be mispredicted half the time.
                words[at], kept = state[i], np.int64(state[i] != 0)
                mask, at = mask | int(kept) << (i - start), at + int(kept)
            words[mask_at] = mask
        bounds[s + 1] = at


@compiled
def _unpack(words: Ints, ends: Ints, calm_size: int, checksum: int, states: Floats, rows: Ints) -> bool:
    """False if the words can't be states of this schema; compiled code checks no index by itself."""
    at = 0
    for s in range(len(rows)):
        state, last = states[rows[s]].view(np.int64), ends[s] - 1
        if at + HEADER_WORDS > ends[s]:
            return False
        for i in range(HEADER_WORDS):
            state[i] = words[at + i]
        at, used = at + HEADER_WORDS, words_in_use(states[rows[s]], calm_size)
        for start in range(HEADER_WORDS, used, 64):
            mask, at = words[min(at, last)], at + 1
            for i in range(start, min(start + 64, used)):
                kept = mask >> (i - start) & 1
                state[i], at = words[min(at, last)] * kept, at + kept
        if at != ends[s] or header_in(states[rows[s]]).checksum != checksum:
            return False
    return True
