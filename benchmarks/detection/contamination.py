"""What bad rows among the training rows cost in delay."""

import numpy as np

from benchmarks.detection.alarms import alarms, delay
from benchmarks.support.arguments import take_no_arguments
from benchmarks.support.synthetic import noise
from diffusum import Detector


def delay_after_contamination(seed, size, scattered, trials=100):
    """The mean delay for 3σ, when 80 of 4,000 training rows are off by `size` in that feature."""
    rng = np.random.default_rng(seed)
    x = noise(rng, 4000)
    x[np.random.default_rng(seed).choice(4000, 80, replace=False) if scattered else slice(1700, 1780), 0] += size
    detector = Detector(on_alarm="restart").fit(x)
    step = np.outer(np.arange(500) >= 100, [3, 0, 0, 0, 0])
    return round(np.mean([delay(alarms(detector, noise(rng, 500) + step), 100) for _ in range(trials)]).item(), 1)


def main():
    take_no_arguments(__doc__)
    for scattered in (False, True):
        found = {
            size: np.median([delay_after_contamination(s, size, scattered) for s in range(3)]).item()
            for size in (0, 3, 5, 7, 10, 1e4)
        }
        print("80 bad rows,", "scattered:" if scattered else "together:", found, flush=True)
