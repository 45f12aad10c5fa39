"""Throughput of one replica, with every request committed to a real Redis with its append-only file on."""

import time
from functools import partial

import httpx
import numpy as np
from websockets.sync.client import connect

from benchmarks.speed import workloads
from benchmarks.speed.fleet import FLEETS, STREAMS, Fleets
from benchmarks.speed.load import as_json, as_npy, requests_a_second
from benchmarks.speed.report import alone, compare

_BULK_ROWS = 1000
_AHEAD = 8


def path(model, prefix=""):
    return f"{prefix}/v1/streams/{model}-%d/observations?model={model}"


def one_row_bodies(model):
    return [as_json({"x": row}) for row in workloads.rows(model, 997).round(6).tolist()]


def json_bodies(model, rows):
    return [
        as_json({"x": part.tolist()})
        for part in workloads.rows(model, 20_000).round(6).reshape(-1, rows, workloads.width(model))
    ]


def binary_bodies(model):
    return [as_npy(part) for part in np.split(workloads.rows(model, 20 * _BULK_ROWS), 20)]


def _posting(bench, server, route, bodies, rows, **options):
    def measure():
        bench.settle()
        return rows * requests_a_second(server.port, route, bodies, bench.seconds, **options)

    return measure


def _streaming(bench, route, bodies):
    """Messages of 1,000 rows over one WebSocket, a few ahead of their answers."""

    def measure():
        bench.settle()
        with connect(
            f"ws://127.0.0.1:{bench.replica.port}{route}", proxy=None, compression=None, max_queue=None
        ) as socket:
            sent, started = 0, time.perf_counter()
            while time.perf_counter() - started < bench.seconds or sent < _AHEAD:
                socket.send(bodies[sent % len(bodies)])
                sent += 1
                assert sent <= _AHEAD or '"accepted"' in socket.recv()
            assert all('"accepted"' in socket.recv() for _ in range(_AHEAD))
            return sent * _BULK_ROWS / (time.perf_counter() - started)

    return measure


def one_stream_a_request(bench, model):
    def report(what, ours, beside, theirs, target):
        if theirs:
            compare(f"{model}: {what}", ours, beside, theirs, bench.repeats, target)
        else:
            alone(f"{model}: {what}", ours, bench.repeats)

    ours = partial(_posting, bench, bench.replica, path(model))
    one, hundred, binary = one_row_bodies(model), json_bodies(model, 100), binary_bodies(model)
    empty = _posting(bench, bench.reference, path(model, "/empty"), one, 1)
    report("one row a POST", ours(one, 1), "empty route", empty, "≥ 2×")
    if model == "paper":
        obvious = _posting(bench, bench.reference, path(model, "/obvious"), one, 1)
        report("one row a POST", ours(one, 1), "obvious service", obvious, "≥ 20×")
    empty = _posting(bench, bench.reference, path(model, "/empty-rows"), hundred, 100)
    report("100 rows a POST, JSON", ours(hundred, 100), "empty route", empty, "≥ 1.2×")
    mmd = model == "paper" and bench.peer("alibi")
    report("1,000 rows a POST, binary", ours(binary, _BULK_ROWS), "online MMD", mmd, "≥ 150×")
    if model == "paper":
        socket = _streaming(bench, f"/v1/streams/{model}-0/ws?model={model}", binary)
        report("1,000 rows a message, binary, one WebSocket", socket, "online MMD", mmd, "≥ 150×")


def fleets(bench, model):
    """1,000 streams with one row each, beside as many rows of one stream, sent in the same way."""
    for what, kind, count, single in (
        (f"JSON, {FLEETS} fleets", "json", FLEETS, json_bodies(model, _BULK_ROWS)),
        (f"binary, {FLEETS} fleets", "binary", FLEETS, binary_bodies(model)),
        ("JSON, one request at a time", "json", 1, json_bodies(model, _BULK_ROWS)),
    ):
        ours = partial(Fleets(model, f"{kind}{count}", count, timed=False).rate, bench.replica, kind)
        theirs = _posting(bench, bench.replica, path(model), single, _BULK_ROWS, connections=count)
        ours()
        compare(f"{model}: a fleet, {what}", ours, "one stream", theirs, bench.repeats)


def processor_time(redis, replica, measure):
    """Redis's and the replica's for each row, in microseconds."""

    def spent():
        info = redis.client.info("cpu")
        own = (metric(replica, name) for name in ("process_cpu_seconds_total", "diffusum_observations_total"))
        return info["used_cpu_sys"] + info["used_cpu_user"], *own

    before = spent()
    measure()
    *seconds, rows = np.subtract(spent(), before)
    return 1e6 * np.array(seconds) / rows


def metric(replica, name):
    lines = httpx.get(f"{replica.url}/metrics", trust_env=False).text.splitlines()
    return sum(float(line.rpartition(" ")[2]) for line in lines if line.startswith((f"{name} ", f"{name}{{")))


def many_streams(bench):
    """One row a POST, going round all the streams, so that at a million every request misses the cache."""
    bodies, made = one_row_bodies("paper"), 0
    bench.redis.client.flushall(asynchronous=True)
    with httpx.Client(base_url=bench.replica.url, trust_env=False, timeout=120) as http:
        for streams in (1000, 10_000, 100_000, 1_000_000):
            for start in range(made, streams, 1000):
                records = np.zeros(1000, [("stream", "S16"), ("x", "<f8", 8)])
                records["stream"] = [f"paper-{i}" for i in range(start, start + 1000)]
                http.post("/v1/observations?model=paper", content=as_npy(records)).raise_for_status()
            made, firsts = streams, iter(range(0, 10**7, 190_000))

            def rate(among, firsts=firsts):
                bench.settle()
                return requests_a_second(
                    bench.replica.port, path("paper"), bodies, bench.seconds, among, first=next(firsts)
                )

            if streams > STREAMS:
                what = f"one row a POST among {streams:,} streams"
                compare(what, partial(rate, streams), "1,000 streams", partial(rate, STREAMS), bench.repeats, "≥ 0.5×")
    bench.redis.client.flushall(asynchronous=True)


def soak(bench):
    """Ten minutes of one row a POST among 200,000 streams, which is more than the cache holds."""
    bodies, sizes = one_row_bodies("paper"), []
    for minute in range(10):
        requests_a_second(bench.replica.port, path("paper"), bodies, 60, 200_000, first=minute * 77_777)
        sizes.append(round(metric(bench.replica, "process_resident_memory_bytes") / 2**20))
    rows = metric(bench.replica, "diffusum_observations_total")
    print(f"resident memory after each minute of {rows:,.0f} rows in all, MiB:", sizes, flush=True)
