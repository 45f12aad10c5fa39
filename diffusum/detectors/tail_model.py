"""A stream calibrates itself by peaks over threshold: it learns how its own scores are distributed near the top.

Peaks over a high level are close to exponential whatever the data (Pickands, 1975). So two numbers
are followed: the `level` that a burst of scores passes once in 200 rows, and the `scale`, the mean amount
by which such a burst passes it. A score s then comes by chance once in

    exp(surprise) rows,        surprise = log 200 + (s − level) / scale

and the stream alarms when that exceeds its ARL. Gaussian noise has a short tail and spiky data a long one.
"""

import numpy as np

from diffusum.core.arrays import lean
from diffusum.core.schema import struct

LEVEL_ROWS = 200.0
QUIET_ROWS = 30


@struct
class Tuning:
    quiet_rows: float = QUIET_ROWS  # that end a burst
    shortest_scale: float = 0.01
    longest_burst_rows: float = 128
    first_rows: float = 64
    memory_bursts: float = 20.0
    first_bursts: float = 10.0
    fastest: float = 0.6  # the level's moves, in scales for each burst
    slowest: float = 0.04
    most_counted: float = 3.5  # in scales: a burst counts for no more than this,
    incident: float = 6.0  # and one beyond this is an incident and teaches nothing


@struct
class Tail:
    tuning: Tuning
    level: float
    scale: float
    rows: float
    burst_peak: float
    burst_rows: float
    calm_rows: float


@lean
def begin(tail: Tail, width: int) -> None:
    """A new stream is taken to be nearly as spiky as Student's t with three degrees of freedom.

    Independent features shorten the tail by √width, and those that move as one not at all. This lies between.
    """
    tail.level, tail.scale = 0.1 / np.sqrt(width), 0.3 / np.cbrt(width)


@lean
def surprise(tail: Tail, score: float) -> float:
    return float(max(np.log(LEVEL_ROWS) + (score - tail.level) / tail.scale, 0.0))


@lean
def learn(tail: Tail, score: float) -> None:
    """The level sinks a little with every row and rises with every burst, so it rests where the two balance."""
    tuning, scale = tail.tuning, tail.scale
    tail.rows += 1
    if tail.rows <= tuning.first_rows:
        return
    move = scale * max(tuning.fastest / (1 + tail.rows / 5 / LEVEL_ROWS), tuning.slowest)
    tail.calm_rows = 0 if score > tail.level else tail.calm_rows + 1
    if score > tail.level or tail.burst_rows:
        tail.burst_peak = max(tail.burst_peak, score) if tail.burst_rows else score
        tail.burst_rows += 1
    tail.level -= move / LEVEL_ROWS
    endless = tail.burst_rows >= tuning.longest_burst_rows
    if endless or (tail.burst_rows and tail.calm_rows >= tuning.quiet_rows):
        excess = tail.burst_peak - tail.level
        if endless or excess < tuning.incident * scale:
            counted = min(excess, tuning.most_counted * scale) / (1 - np.exp(-tuning.most_counted))
            tail.scale = max(
                scale + (counted - scale) / min(tuning.first_bursts + tail.rows / LEVEL_ROWS, tuning.memory_bursts),
                tuning.shortest_scale,
            )
        tail.level += move
        tail.burst_rows = 0
