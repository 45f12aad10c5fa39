"""The realised ARL of the built-in model, `auto`, on AR(1) noise."""

import numpy as np

from benchmarks.detection.alarms import raised_by_auto
from benchmarks.support.arguments import take_no_arguments
from benchmarks.support.synthetic import autoregressive


def untrained_arl(rho, noise, width, rows, streams, seed=0):
    rng = np.random.default_rng([seed, round(100 * rho), noise == "gaussian", width])
    alarms = sum(len(raised_by_auto(autoregressive(rng, rows, width, rho, noise))) for _ in range(streams))
    return round(rows * streams / max(alarms, 1))


def main():
    take_no_arguments(__doc__)
    for rows, streams in ((100_000, 4), (20_000, 15), (3000, 100)):
        for width in (1, 5):
            for noise in ("gaussian", "t"):
                arls = [untrained_arl(rho, noise, width, rows, streams) for rho in (0, 0.5, 0.9, 0.99)]
                print(f"auto, streams of {rows:,} rows, {width} columns, {noise}, rho 0 to 0.99:", arls, flush=True)
