"""Throughput of one replica, with every request committed to a real Redis with its append-only file on."""

import time
from functools import partial

import httpx
import numpy as np
from websockets.sync.client import connect

from benchmarks.speed import subjects
from benchmarks.speed.load import alternating, as_json, as_npy, requests_a_second, show

STREAMS = 1000
_BINARY_ROWS = 1000
_FLEETS = 4


def path(model, prefix=""):
    return f"{prefix}/v1/streams/{model}-%d/observations?model={model}"


def one_row_bodies(model):
    return [as_json({"x": row}) for row in subjects.rows(model, 997).round(6).tolist()]


def _fleet_bodies(model):
    """Each of 1,000 streams brings one row. Four such fleets take turns, so that no two requests share a commit."""
    names = np.array([f"{model}-{i}" for i in range(_FLEETS * STREAMS)])
    x = subjects.rows(model, 30 * len(names)).reshape(len(names), 30, -1).swapaxes(0, 1)
    records = np.zeros(x.shape[:2], [("stream", "S16"), ("x", "<f8", x.shape[2])])
    records["stream"], records["x"] = names, x.round(6)
    requests = records.reshape(-1, STREAMS)
    entries = [[{"stream": stream.decode(), "x": row.tolist()} for stream, row in request] for request in requests]
    return [as_json({"observations": request}) for request in entries], [as_npy(request) for request in requests]


def _socket_rate(replica, model, bodies, seconds):
    url = f"ws://127.0.0.1:{replica.port}/v1/streams/{model}-0/ws?model={model}"
    with connect(url, proxy=None, compression=None, max_queue=None) as socket:
        answered, started = 0, time.perf_counter()
        for sent in range(10**6):
            socket.send(bodies[sent % len(bodies)])
            if sent >= 32:
                assert '"accepted"' in socket.recv()
                answered += 1
            if time.perf_counter() - started > seconds:
                break
        return answered * _BINARY_ROWS / (time.perf_counter() - started)


def throughput(bench, model):
    def rate(port, route, bodies, rows, **options):
        def measure():
            bench.settle()
            return rows * requests_a_second(port, route, bodies, bench.seconds, **options)

        return measure

    ours, rival, x = bench.replica.port, bench.rival.port, subjects.rows(model, 20 * _BINARY_ROWS)
    one, hundred = one_row_bodies(model), [as_json({"x": part.round(6).tolist()}) for part in np.split(x, 200)]
    binary, (fleet_json, fleet_binary) = [as_npy(part) for part in np.split(x, 20)], _fleet_bodies(model)
    measures = {
        "one": rate(ours, path(model), one, 1),
        "empty one": rate(rival, path(model, "/empty"), one, 1),
        "hundred": rate(ours, path(model), hundred, 100),
        "empty hundred": rate(rival, path(model, "/empty"), hundred, 100),
        "binary": rate(ours, path(model), binary, _BINARY_ROWS),
        "fleet": rate(ours, f"/v1/observations?model={model}", fleet_json, STREAMS, streams=1, connections=_FLEETS),
        "binary fleet": rate(
            ours, f"/v1/observations?model={model}", fleet_binary, STREAMS, streams=1, connections=_FLEETS
        ),
    }
    if model == "paper":
        measures["obvious"] = rate(rival, path(model, "/obvious"), one, 1)
        measures["socket"] = partial(_socket_rate, bench.replica, model, binary, bench.seconds)
        measures |= {"mmd": mmd} if (mmd := bench.peer("alibi")) else {}
    rates = alternating(measures, bench.repeats)

    def line(what, name, beside, other, target):
        comparison = (beside, rates[other], target if model == "paper" else None) if other in rates else ()
        if name in rates:
            show(f"{model}: {what}", rates[name], *comparison)

    line("one row a POST", "one", "empty route", "empty one", "≥ 1.0×")
    if "obvious" in rates:
        line("one row a POST", "one", "obvious service", "obvious", "≥ 20×")
    line("100 rows a POST, JSON", "hundred", "empty route", "empty hundred", "≥ 0.7×")
    line("1,000 rows a POST, binary", "binary", "online MMD", "mmd", "≥ 150×")
    line("1,000 rows a message, binary, WebSocket", "socket", "online MMD", "mmd", "≥ 150×")
    line("1,000 streams × 1 row, JSON", "fleet", "100 rows a POST", "hundred", "≥ 0.33×")
    line("1,000 streams × 1 row, binary", "binary fleet", "100 rows a POST", "hundred", "≥ 0.33×")
    _redis_time(bench, model, measures["fleet"])


def _redis_time(bench, model, fleet):
    def spent():
        info = bench.redis.client.info("cpu")
        return info["used_cpu_sys"] + info["used_cpu_user"], metric(bench.replica, "diffusum_observations_total")

    before = spent()
    fleet()
    seconds, rows = np.subtract(spent(), before)
    show(f"{model}: Redis time for one stream's commit", 1e6 * seconds / rows, unit="µs")


def metric(replica, name):
    lines = httpx.get(f"{replica.url}/metrics", trust_env=False).text.splitlines()
    return sum(float(line.rpartition(" ")[2]) for line in lines if line.startswith((f"{name} ", f"{name}{{")))


def many_streams(bench):
    """One row a POST, going round all the streams, so that at a million every request misses the cache."""
    bodies, made = one_row_bodies("paper"), 0
    bench.redis.client.flushall()
    empty = bench.redis.client.info("memory")["used_memory"]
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

            rates = alternating({"all": partial(rate, streams), "few": partial(rate, 1000)}, bench.repeats)
            show(f"one row a POST among {streams:,} streams", rates["all"], "1,000 streams", rates["few"], "≥ 0.5×")
    memory = bench.redis.client.info("memory")
    used = memory["used_memory"] - memory["mem_not_counted_for_evict"] - empty
    show("Redis memory for one stream", used / made, unit="bytes", target="< 1,000")
    bench.redis.client.flushall()


def soak(bench):
    """Ten minutes of one row a POST among 200,000 streams, which is more than the cache holds."""
    bodies, sizes = one_row_bodies("paper"), []
    for minute in range(10):
        requests_a_second(bench.replica.port, path("paper"), bodies, 60, 200_000, first=minute * 77_777)
        sizes.append(round(metric(bench.replica, "process_resident_memory_bytes") / 2**20))
    rows = metric(bench.replica, "diffusum_observations_total")
    print(f"resident memory after each minute of {rows:,.0f} rows in all, MiB:", sizes, flush=True)
