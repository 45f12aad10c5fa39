"""A stream calibrates itself by peaks over threshold: it learns how its own scores are distributed near the top.

Peaks over a high level are close to exponential whatever the data (Pickands, 1975). So two numbers are followed: the
`level` that a burst of scores passes once in L rows, and the `scale`, the mean amount by which such a burst passes it.
A score s then comes by chance once in

    exp(surprise) rows,        surprise = log L + (s − level) / scale

L starts at 200 and grows as the stream ages, so that less and less is extrapolated.
"""

import numpy as np

from diffusum.core.arrays import lean
from diffusum.core.schema import struct

FIRST_LEVEL_ROWS = 200.0
_LOAD_BURSTS = 3


@struct
class Tuning:
    aging: float = 0.03  # what each row adds to L
    most_level_rows: float = 1500
    first_rows: float = 64  # which teach nothing
    youth_rows: float = 430  # at which the scale is doubled, since a young stream breaks its records often
    most_doubt: float = 8
    most_doubt_nats: float = 10  # that this takes off a surprise, so a gross change is reported at any age
    quiet_rows: float = 30  # that end a burst
    longest_burst_rows: float = 128
    first_bursts: float = 10  # what the first scale is worth
    memory_bursts: float = 20
    fastest: float = 0.6  # the level's moves, in scales for each burst
    slowest: float = 0.06
    most_counted: float = 3.5  # in scales: a burst counts for no more than this,
    incident: float = 5  # and one beyond this is an incident and teaches nothing,
    most_incidents: float = 5  # unless there have been so many
    incident_memory_rows: float = 3000  # in about so many rows
    storm: float = 3  # the level moves fastest while bursts come so many times too often
    least_level: float = 0.5  # of the first, since a stream may long have no score to learn from
    least_scale: float = 0.5


@struct
class Tail:
    tuning: Tuning
    level: float
    scale: float
    first_level: float
    first_scale: float
    rows: float
    load: float  # the recent rate of bursts, in bursts for each L rows
    incidents: float  # a fading count
    burst_peak: float
    burst_rows: float
    calm_rows: float


@lean
def begin(tail: Tail, level: float, scale: float) -> None:
    tail.level, tail.first_level, tail.scale, tail.first_scale = level, level, scale, scale


@lean
def _level_rows(tail: Tail) -> float:
    return min(FIRST_LEVEL_ROWS + tail.tuning.aging * tail.rows, tail.tuning.most_level_rows)


@lean
def set_age(tail: Tail, rows: float) -> None:
    """The level rises with L, so every score is as rare as it was but for the doubt of youth."""
    level_rows, tail.rows = _level_rows(tail), rows
    tail.level += tail.scale * np.log(_level_rows(tail) / level_rows)


@lean
def surprise(tail: Tail, score: float) -> float:
    doubt = min(1 + (tail.tuning.youth_rows / (tail.rows + 1)) ** 2, tail.tuning.most_doubt)
    excess = (score - tail.level) / tail.scale
    return float(np.log(_level_rows(tail)) + max(excess / doubt, excess - tail.tuning.most_doubt_nats))


@lean
def learn(tail: Tail, score: float) -> None:
    """The level sinks a little with every row and rises with every burst, so it rests where the two balance."""
    tuning, scale, level_rows = tail.tuning, tail.scale, _level_rows(tail)
    tail.rows += 1
    if tail.rows <= tuning.first_rows:
        return
    in_storm = tail.load > tuning.storm
    move = scale * (tuning.fastest if in_storm else max(tuning.fastest / (1 + tail.rows / 1000), tuning.slowest))
    tail.calm_rows = 0 if score > tail.level else tail.calm_rows + 1
    if score > tail.level or tail.burst_rows:
        tail.burst_peak = max(tail.burst_peak, score) if tail.burst_rows else score
        tail.burst_rows += 1
    tail.level += (scale * (_level_rows(tail) - level_rows) - move) / level_rows
    tail.incidents *= 1 - 1 / tuning.incident_memory_rows
    tail.load *= 1 - 1 / (_LOAD_BURSTS * level_rows)
    endless = tail.burst_rows >= tuning.longest_burst_rows
    if endless or (tail.burst_rows and tail.calm_rows >= tuning.quiet_rows):
        excess = tail.burst_peak - tail.level
        is_incident = excess >= tuning.incident * scale and not endless
        is_rare, tail.incidents = tail.incidents < tuning.most_incidents, tail.incidents + is_incident
        if not (is_incident and is_rare):
            counted = min(excess, tuning.most_counted * scale) / (1 - np.exp(-tuning.most_counted))
            memory = min(tuning.first_bursts + tail.rows / FIRST_LEVEL_ROWS, tuning.memory_bursts)
            tail.scale = max(scale + (counted - scale) / memory, tuning.least_scale * tail.first_scale)
        tail.level, tail.burst_rows, tail.load = tail.level + move, 0, tail.load + 1 / _LOAD_BURSTS
    tail.level = max(tail.level, tuning.least_level * tail.first_level)
