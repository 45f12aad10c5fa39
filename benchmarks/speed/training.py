"""The time and peak memory of training on many rows."""

import resource
import time

import numpy as np

from benchmarks.support.arguments import take_no_arguments
from benchmarks.support.synthetic import correlated
from diffusum import Detector


def training_cost(rows):
    x = correlated(np.random.default_rng(0), 50, 0.8)(rows)
    started = time.perf_counter()
    Detector().fit(x)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"training on {rows:,} rows of 50 features: {time.perf_counter() - started:.0f} s, peak {peak_gb:.1f} GB")


def main():
    take_no_arguments(__doc__)
    training_cost(100_000)
    training_cost(1_000_000)
