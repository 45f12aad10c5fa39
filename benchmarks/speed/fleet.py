"""Requests that each bring one row for 1,000 streams."""

import itertools

import numpy as np

from benchmarks.speed import workloads
from benchmarks.speed.load import as_json, as_npy
from benchmarks.support.synthetic import stamps

STREAMS, FLEETS = 1000, 4
_ROUNDS = 30


class Fleets:
    """They take turns. Each measure deals the rows anew: a stream that got the same few again and again would alarm."""

    def __init__(self, model, name, fleets=FLEETS, timed=False):
        self._names, self._timed = [f"{name}-{i}" for i in range(fleets * STREAMS)], timed
        rows = workloads.rows(model, _ROUNDS * len(self._names)).round(6)
        self._rows = rows.reshape(len(self._names), _ROUNDS, -1).swapaxes(0, 1)
        self._texts = np.array([[as_json(row) for row in turn] for turn in self._rows.tolist()], object)
        self._deals = itertools.count()

    def as_json(self):
        deal, entries = next(self._deals), []
        for second, rows in zip(stamps((deal + 1) * _ROUNDS)[-_ROUNDS:], np.roll(self._texts, deal, 1), strict=True):
            time = b', "time": %d' % second * self._timed
            pairs = zip(self._names, rows, strict=True)
            entries += [b'{"stream": "%s", "x": %s%s}' % (name.encode(), row, time) for name, row in pairs]
        requests = (b", ".join(entries[first : first + STREAMS]) for first in range(0, len(entries), STREAMS))
        return [b'{"observations": [%s]}' % request for request in requests]

    def as_npy(self):
        records = np.zeros(self._rows.shape[:2], [("stream", "S16"), ("x", "<f8", self._rows.shape[2])])
        records["stream"], records["x"] = self._names, np.roll(self._rows, next(self._deals), 1)
        return [as_npy(request) for request in records.reshape(-1, STREAMS)]
