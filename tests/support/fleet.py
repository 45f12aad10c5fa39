"""A fleet whose units have offsets and sizes of their own, with the plant's three sensors."""

import numpy as np
import pandas

from tests.support.plant import named, plant

KINDS = ("shared", "own", "moving")
LEAK = np.array([0, 2.0, -2.0])


def unit(number, seed, rows, change=0):
    """`change` is added in the unit's own standard deviations."""
    build = np.random.default_rng(1000 + number)
    size = 10 ** build.uniform(-1, 2)
    return size * (plant([number, seed], rows) + change + 5 * build.normal(size=3))


def table(runs):
    """Rows by unit name, taking turns as a logger would write them."""
    frames = [named(rows).assign(pump=name) for name, rows in runs.items()]
    return pandas.concat(frames).sort_index(kind="stable").reset_index(drop=True)


def stepped(rows, *steps):
    """Zeros [rows, 3], with `size` added to `feature` from `start` to `stop` for each step."""
    change = np.zeros((rows, 3))
    for feature, size, start, stop in steps:
        change[start:stop, feature] += size
    return change


def story(events):
    """What an operator reads: the first feature of each alarm, and the reason of each end."""
    return [event.features[0].name if event.type == "alarm" else event.reason for event in events]
