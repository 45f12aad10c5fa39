"""A `moving` stream calibrates itself: it learns how its own scores are distributed near the top.

Peaks over a high level are close to exponential whatever the data (Pickands, 1975). So two numbers
are followed: the `level` that a burst of scores passes once in 200 rows, and the `tail`, the mean amount
by which such a burst passes it. A score s then comes by chance once in

    exp(surprise) rows,        surprise = log 200 + (s − level) / tail

and the stream alarms when that exceeds its ARL. Gaussian noise has a short tail and spiky data a long one.
"""

import numpy as np

from diffusum.core.arrays import Floats, compiled

LEVEL, TAIL, ROWS, BURST_PEAK, BURST_ROWS, CALM_ROWS = range(6)
WORDS = 6

LEVEL_ROWS = 200.0
QUIET_ROWS = 30  # that end a burst, or an incident
# A new stream is taken to be nearly as spiky as Student's t with three degrees of freedom. These are for one feature.
_FIRST_LEVEL, _FIRST_TAIL = 0.1, 0.3
_SHORTEST_TAIL = 0.01
_LONGEST_BURST_ROWS = 128
_FIRST_ROWS = 64
_MEMORY_BURSTS = 20.0
_FASTEST, _SLOWEST = 0.6, 0.04  # the level's moves, in tails for each burst
# In tails. A burst counts for no more than the first, and one beyond the second is an incident and teaches nothing.
_CLIP, _INCIDENT = 3.5, 6.0


def fresh(width: int) -> Floats:
    """Independent features shorten the tail by √width, and those that move as one not at all. This lies between."""
    words = np.zeros(WORDS)
    words[LEVEL], words[TAIL] = _FIRST_LEVEL / np.sqrt(width), _FIRST_TAIL / np.cbrt(width)
    return words


@compiled
def surprise(bar: Floats, score: float) -> float:
    return float(max(np.log(LEVEL_ROWS) + (score - bar[LEVEL]) / bar[TAIL], 0.0))


@compiled
def learn(bar: Floats, score: float) -> None:
    """The level sinks a little with every row and rises with every burst, so it rests where the two balance."""
    bar[ROWS] += 1
    if bar[ROWS] <= _FIRST_ROWS:
        return
    tail = bar[TAIL]
    move = tail * max(_FASTEST / (1 + bar[ROWS] / 5 / LEVEL_ROWS), _SLOWEST)
    bar[CALM_ROWS] = 0 if score > bar[LEVEL] else bar[CALM_ROWS] + 1
    if score > bar[LEVEL] or bar[BURST_ROWS]:
        bar[BURST_PEAK] = max(bar[BURST_PEAK], score) if bar[BURST_ROWS] else score
        bar[BURST_ROWS] += 1
    bar[LEVEL] -= move / LEVEL_ROWS
    endless = bar[BURST_ROWS] >= _LONGEST_BURST_ROWS
    if endless or (bar[BURST_ROWS] and bar[CALM_ROWS] >= QUIET_ROWS):
        excess = bar[BURST_PEAK] - bar[LEVEL]
        if endless or excess < _INCIDENT * tail:
            counted = min(excess, _CLIP * tail) / (1 - np.exp(-_CLIP))
            bar[TAIL] = max(tail + (counted - tail) / _MEMORY_BURSTS, _SHORTEST_TAIL)
        bar[LEVEL] += move
        bar[BURST_ROWS] = 0
