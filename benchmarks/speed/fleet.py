"""Requests that each bring one row for 1,000 streams. No row is sent twice, since that would be a stuck sensor."""

import http.client
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import msgspec
import numpy as np

from benchmarks.speed import workloads
from benchmarks.speed.load import as_npy
from benchmarks.support.synthetic import MONDAY

STREAMS, FLEETS = 1000, 4
_STEP_S = 300
_POOL_ROWS = 40_000
_encode = msgspec.json.encode


class Fleets:
    """Each stream reads on from its own place in one long run of normal rows. `auto` gets the rows of `bank8`."""

    def __init__(self, model, name, fleets=FLEETS, timed=True):
        self._model, self._timed, self._sent = model, timed, 0
        self._pool = workloads.rows(model if model == "paper" or "bank" in model else "bank8", _POOL_ROWS).round(6)
        self._starts = np.random.default_rng(0).integers(_POOL_ROWS // 2, size=(fleets, STREAMS))
        self._ids = [[f"{model},{name}={fleet * STREAMS + i}" for i in range(STREAMS)] for fleet in range(fleets)]
        self._names = [f"x{j + 1}" for j in range(self._pool.shape[1])]

    def bodies(self, kind, rounds):
        """For each fleet, its next requests."""
        turns, self._sent = range(self._sent, self._sent + rounds), self._sent + rounds
        return [
            [getattr(self, f"_as_{kind}")(ids, self._pool[starts + turn], MONDAY + _STEP_S * turn) for turn in turns]
            for ids, starts in zip(self._ids, self._starts, strict=True)
        ]

    def path(self, kind):
        return "/api/v2/write?precision=s" if kind == "lines" else f"/v1/observations?model={self._model}"

    def warm_up(self, replica, rows=400):
        """Give the streams a history, since a young one does other work."""
        times = [MONDAY + _STEP_S * (self._sent + row) for row in range(rows)] if self._timed else None
        for ids, starts in zip(self._ids, self._starts + self._sent, strict=True):
            x = (self._pool[start : start + rows].tolist() for start in starts)
            entries = [{"stream": stream, "x": own, "time": times} for stream, own in zip(ids, x, strict=True)]
            size = min(20_000 // rows, STREAMS)
            bodies = [_encode({"observations": entries[at : at + size]}) for at in range(0, STREAMS, size)]
            _post_each(replica.port, self.path("json"), bodies)
        self._sent += rows
        return self

    def rate(self, replica, kind="json", rounds=32):
        """Rows a second. There are up to four connections, which share no stream, and so no commit."""
        fleets = self.bodies(kind, rounds)
        queues = [[body for turn in zip(*fleets[at::FLEETS], strict=True) for body in turn] for at in range(FLEETS)]
        started = time.perf_counter()
        with ThreadPoolExecutor(FLEETS) as pool:
            list(pool.map(partial(_post_each, replica.port, self.path(kind)), queues))
        return len(fleets) * rounds * STREAMS / (time.perf_counter() - started)

    def _as_json(self, ids, rows, second, shaped=list):
        when = {"time": second} if self._timed else {}
        entries = [{"stream": stream, "x": shaped(x), **when} for stream, x in zip(ids, rows.tolist(), strict=True)]
        return _encode({"observations": entries})

    def _as_named(self, ids, rows, second):
        return self._as_json(ids, rows, second, lambda x: dict(zip(self._names, x, strict=True)))

    def _as_binary(self, ids, rows, _):
        records = np.zeros(len(ids), [("stream", "S32"), ("x", "<f8", rows.shape[1])])
        records["stream"], records["x"] = ids, rows
        return as_npy(records)

    def _as_lines(self, ids, rows, second):
        line = "%s " + ",".join(f"{name}=%r" for name in self._names) + f" {second}\n"
        return "".join([line % (stream, *x) for stream, x in zip(ids, rows.tolist(), strict=True)]).encode()


def _post_each(port, path, bodies):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=300)
    for body in bodies:
        connection.request("POST", path, body)
        answer = (response := connection.getresponse()).read()
        # A request for many streams is answered with 200 even if its entries are refused.
        assert response.status < 300, answer[:300]
        assert b'"detail"' not in answer, answer[answer.find(b'"detail"') :][:300]
    connection.close()
