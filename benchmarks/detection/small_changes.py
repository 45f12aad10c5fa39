"""How many small changes `auto` finds, and how soon, at an ARL of 10,000 and of a million.

Each stream has 7,000 rows of five features, five minutes apart, and its first feature changes at row 6,000. A change
is found by a new alarm in the last 1,000 rows. The delay counts the alarm's row, and a miss counts as infinite.
"""

import argparse
from collections import defaultdict

import numpy as np
from scipy.signal import lfilter

from benchmarks.detection.alarms import delay, raised_by_auto

ONSET = 6000


def small_changes(rng):
    """(name, times, rows) for each of the ten kinds of change. Sizes are in σ."""
    t = np.arange(7000)
    since, times = np.maximum(t - ONSET + 1, 0), 1_614_556_800.0 + 300 * t

    def steady(columns=5, rho=0.5):
        return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(7200, columns)), axis=0)[200:]

    def changed(rows, by):
        return 50 + rows + np.outer(by, [1, 0, 0, 0, 0])

    for size in (0.5, 1, 2, 3):
        yield f"step of {size}", times, changed(steady(), size * (since > 0))
    for rows in (100, 300):
        yield f"ramp of 1 in {rows}", times, changed(steady(), since / rows)
    yield "spread times 1.5", times, changed(x := steady(), 0.5 * x[:, 0] * (since > 0))
    day = np.outer(10 * np.sin(2 * np.pi * t / 288), [1, 1, 1, 0, 0])
    yield "2 under a daily cycle", times, changed(steady() + day, 2 * (since > 0))
    yield "2 under a common load", times, changed(steady(rho=0.3) + 4 * steady(1, 0.9), 2 * (since > 0))
    yield "rare counts times 6", times, np.c_[rng.poisson(np.where(since > 0, 0.3, 0.05)), 50 + steady(4)]


def delays(arl, seeds):
    """Each seed's delay, by kind of change."""
    found = defaultdict(list)
    for seed in seeds:
        for name, times, rows in small_changes(np.random.default_rng(seed)):
            found[name].append(delay(raised_by_auto(rows, times, arl), ONSET))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="how many, from 0; by default %(default)s")
    seeds = parser.parse_args().seeds
    for arl in (10_000, 1_000_000):
        found = delays(arl, range(seeds))
        print(f"ARL {arl:,}: found {np.isfinite(list(found.values())).sum()} of {seeds * len(found)}")
        for name, late in found.items():
            print(f"  {name:24} found {np.isfinite(late).sum():2}; median delay {np.median(late):g}", flush=True)
