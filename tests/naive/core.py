"""Twins of `core/packing.py`, `core/schema.py` and `core/state.py`."""

import numpy as np

from diffusum.core.state import HEADER_WORDS, header_of


def section(row, span, kind):
    return np.frombuffer(row.tobytes()[8 * span[0] : 8 * span[1]], kind)


def pack(state, calm_size):
    """The header, and then for each 64 words a bit mask and the words that are not zero."""
    words = state.view(np.uint64).tolist()[: None if header_of(state).open_slots else calm_size]
    packed = words[:HEADER_WORDS]
    for start in range(HEADER_WORDS, len(words), 64):
        kept = {place: word for place, word in enumerate(words[start : start + 64]) if word}
        packed += [sum(2**place for place in kept), *kept.values()]
    return np.array(packed, np.uint64).tobytes()


def unpack(packed, calm_size, size):
    """The part of the state that was stored."""
    words = iter(np.frombuffer(packed, np.uint64).tolist())
    state = [next(words) for _ in range(HEADER_WORDS)]
    for mask in words:
        state += [next(words) if mask & 2**place else 0 for place in range(64)]
    return np.array(state[: size if header_of(packed).open_slots else calm_size], np.uint64).view(float)


def trace(statistics, threshold, span):
    """(first row, peak) of the last 128 spans of rows, in whole 64ths of the threshold up to 255."""
    unit = threshold / 64
    peaks = [(start, max(statistics[start : start + span])) for start in range(0, len(statistics), span)]
    return [(start, min(peak // unit, 255) * unit) for start, peak in peaks[-128:]]
