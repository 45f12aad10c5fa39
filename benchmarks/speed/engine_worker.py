"""Measures whichever diffusum is first on the path, for `engine`. Each line "MEASURE WIDTH" gets one number back."""

import sys
import time
from functools import cache
from importlib.util import find_spec

import numpy as np

from benchmarks.support.synthetic import WEEK, correlated, stamps

_STREAMS, _TURNS, _LONG_ROWS = 1000, 40, 40_000
_AGE = 2 * WEEK  # so that a stream has finished learning, and has a calendar

if find_spec("diffusum.core"):
    from diffusum.bundle.builtin import auto_model
    from diffusum.core.packing import pack
    from diffusum.core.segments import Segments
    from diffusum.core.state import Streams
    from diffusum.engine.pipeline import Rows, advance

    def _start(model):
        return model.start("local"), model.schema

else:  # the layout of release d518528
    from diffusum.detectors.packing import pack
    from diffusum.models.auto import auto_model

    from diffusum.detectors.cusum import Segments
    from diffusum.engine import Rows, Streams, advance

    def _start(model):
        return model.baseline.start("local"), model.layout


class Workload:
    """Normal rows, five minutes apart. Every measure starts from copies of one mature stream."""

    def __init__(self, width):
        self.model = auto_model(tuple(f"m{j}" for j in range(width)))
        x = 50 + correlated(np.random.default_rng(0), width, 0.5)(_AGE + _LONG_ROWS)
        times = stamps(len(x)).astype(float)
        learned, self.schema = _start(self.model)
        self.mature = Streams(self.model.fresh_state(None, "latch")[None], learned[None].copy())
        advance(self.model, self.mature, Rows(x[:_AGE], times[:_AGE]), Segments.whole(_AGE))
        self.x, self.times = x[_AGE:], times[_AGE:]

    def one_stream(self):
        return self._microseconds_a_row(1, [Rows(self.x, self.times)], Segments.whole(_LONG_ROWS))

    def fleet(self):
        by_stream = self.x.reshape(_STREAMS, _TURNS, -1)
        turns = [Rows(by_stream[:, turn].copy(), np.full(_STREAMS, self.times[turn])) for turn in range(_TURNS)]
        return self._microseconds_a_row(_STREAMS, turns, Segments(np.arange(_STREAMS + 1), np.arange(_STREAMS)))

    def state(self):
        """The packed state and what the stream has learned, as the store is given them."""
        return len(pack(self.mature.states, self.schema)[0]) + self.mature.learned.nbytes

    def _microseconds_a_row(self, count, batches, segments):
        streams = Streams(*(np.repeat(part, count, axis=0) for part in self.mature))
        started = time.process_time()
        for rows in batches:
            advance(self.model, streams, rows, segments)
        return 1e6 * (time.process_time() - started) / sum(len(rows.values) for rows in batches)


if __name__ == "__main__":
    workload = cache(Workload)
    for line in sys.stdin:
        measure, width = line.split()
        print(getattr(workload(int(width)), measure)(), flush=True)
