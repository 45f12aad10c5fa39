"""The built-in model, `auto`, on AR(1) noise: its realised ARL (ar), and its delay for a lasting step (steps)."""

import numpy as np

from benchmarks.detection.alarms import raised_by_auto
from benchmarks.support.arguments import chosen_sections
from benchmarks.support.synthetic import autoregressive


def untrained_arl(rho, noise, width, rows, streams, seed=0):
    rng = np.random.default_rng([seed, round(100 * rho), noise == "gaussian", width])
    alarms = sum(len(raised_by_auto(autoregressive(rng, rows, width, rho, noise))) for _ in range(streams))
    return round(rows * streams / max(alarms, 1))


def ar():
    for rows, streams in ((100_000, 4), (20_000, 15), (3000, 100)):
        for width in (1, 5):
            for noise in ("gaussian", "t"):
                arls = [untrained_arl(rho, noise, width, rows, streams) for rho in (0, 0.5, 0.9, 0.99)]
                print(f"auto, streams of {rows:,} rows, {width} columns, {noise}, rho 0 to 0.99:", arls, flush=True)


def steps(at=5000):
    """A lasting step in one of five AR(1) columns with ρ = 0.5, watched by `auto` for 400 rows."""
    for arl in (2000, 10_000):
        for size in (1, 2, 3, 5):
            delays = []
            for seed in range(40):
                rows = autoregressive(np.random.default_rng(seed), at + 400, 5, 0.5)
                rows[at:, 0] += size * rows[:at, 0].std()
                delays += [row - at + 1 for row in raised_by_auto(rows, arl=arl) if row >= at][:1]
            print(f"auto, ARL {arl}, {size}σ: found {len(delays)} of 40; median delay {np.median(delays or np.inf)}")


def main():
    sections = {"ar": ar, "steps": steps}
    for name in chosen_sections(sections, __doc__):
        sections[name]()
