"""Times `Detector.update` of whichever diffusum is first on the path, for `interactive`.

Each line "MODEL ROW TIMES" gets back the rows a second.
"""

import sys
import time
from functools import cache

import numpy as np

from benchmarks.support.synthetic import columns, correlated, stamps, traffic
from diffusum import Detector

_WIDTH, _TRAINING_ROWS, _AGE, _TIMED_ROWS = 8, 4000, 500, 2000


class Workload:
    """A model, and normal rows five minutes apart. Every measure starts a new stream, and lets it finish learning."""

    def __init__(self, model):
        rng, rows = np.random.default_rng(0), _TRAINING_ROWS + _AGE + _TIMED_ROWS
        x, times = traffic(rng, rows) if model == "daily" else 50 + correlated(rng, _WIDTH, 0.5)(rows), stamps(rows)
        normal = columns(x[:_TRAINING_ROWS], times[:_TRAINING_ROWS])
        baseline = "shared" if model == "daily" else model
        self.detector = Detector.load("auto") if model == "auto" else Detector(baseline=baseline).fit(normal)
        self.x, self.times = x[_TRAINING_ROWS:], times[_TRAINING_ROWS:].tolist()

    def calls(self, form, timed):
        """A dict has its time in it, and an array has it as an argument."""
        if form == "array":
            return [(row, moment if timed else None) for row, moment in zip(self.x, self.times, strict=True)]
        names = [f"m{j}" for j in range(self.x.shape[1])]
        rows = [dict(zip(names, row, strict=True)) for row in self.x.tolist()]
        return [(row | {"time": moment} if timed else row, None) for row, moment in zip(rows, self.times, strict=True)]

    def rows_a_second(self, form, timed):
        self.detector.reset()
        calls, update = self.calls(form, timed), self.detector.update
        for row, moment in calls[:_AGE]:
            update(row, time=moment)
        started = time.process_time()
        for row, moment in calls[_AGE:]:
            update(row, time=moment)
        return _TIMED_ROWS / (time.process_time() - started)


if __name__ == "__main__":
    workload = cache(Workload)
    for line in sys.stdin:
        model, form, times = line.split()
        print(workload(model).rows_a_second(form, times == "timed"), flush=True)
