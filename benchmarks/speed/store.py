"""This version beside a release in one run, and what a stream costs Redis."""

import argparse
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
from websockets.sync.client import connect

from benchmarks.speed import serving, workloads
from benchmarks.speed.fleet import FLEETS, STREAMS, Fleets
from benchmarks.speed.load import as_json, as_npy, requests_a_second
from benchmarks.speed.report import compare, reporting_cpu_steal, show
from benchmarks.support.processes import Redis, Replica, released, wait_until
from benchmarks.support.synthetic import DAY, WEEK, columns, stamps
from diffusum import Detector

RELEASE = "d518528"
SAME_BUNDLES = ("bank8", "bank52", "paper")
# The gains asked of fleets hold only over the release that rewrote a stream's whole state at each commit.
_FLEET_TARGETS = {"0ed8c60": {"bank8": "≥ 2×", "bank52": "≥ 3×", "paper": "≥ 1.3×", "appended": "≤ 0.25×"}}
BASELINES = ("shared", "own", "moving")
_LINE_TURNS = 200


class Bench:
    def __init__(self, options, stack):
        self.stack, self.seconds, self.repeats = stack, options.seconds, options.repeats
        self.scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.kept = options.keep or self.scratch
        self.release, self.source = options.release, self.kept / f"release-{options.release}"
        if not (self.source / "diffusum").exists():
            released(self.source, self.release)
        self.side = cache(self._side)

    def _side(self, name, replicas=1, **settings):
        """A Redis and its replicas. `old` is the release, and it and `new` serve bundles that the release trained."""
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        models = self._with_calendars() if name == "baselines" else self._trained_by_the_release()
        redis = self.stack.enter_context(Redis(folder, "--auto-aof-rewrite-percentage", 0))
        source = self.source if name == "old" else None
        started = [Replica(folder, models, source, redis_url=redis.url, **settings).launch() for _ in range(replicas)]
        return SimpleNamespace(redis=redis, replicas=[self.stack.enter_context(replica) for replica in started])

    def _trained_by_the_release(self):
        folder, root = self.kept / f"trained-by-{self.release}", Path(__file__).parents[2]
        program = "import sys, pathlib; from benchmarks.speed.workloads import ensure\n"
        program += "for name in sys.argv[2:]: ensure(pathlib.Path(sys.argv[1]), name)"
        if not all((folder / name).exists() for name in SAME_BUNDLES):
            env = os.environ | {"PYTHONPATH": f"{self.source}{os.pathsep}{root}"}
            subprocess.run([sys.executable, "-P", "-c", program, folder, *SAME_BUNDLES], env=env, check=True)
        return folder

    def _with_calendars(self):
        folder = self.kept / "baselines"
        for kind in (kind for kind in BASELINES if not (folder / kind).exists()):
            swing = np.sin(2 * np.pi * np.arange(4 * WEEK) / DAY)[:, None] * (kind != "shared")
            table = columns(workloads.rows("bank8", 4 * WEEK, 0) + 3 * swing, np.tile(stamps(WEEK), 4))
            units = {"unit": np.repeat(list("abcd"), WEEK)}
            Detector(arl=workloads.ARL, baseline=kind).fit(table | units, by="unit").save(folder / kind)
        return folder

    def posting(self, replica, route, bodies, rows, **options):
        return lambda: rows * requests_a_second(replica.port, route, bodies, self.seconds, **options)

    def fleets(self, replica, model, bodies):
        """Four fleets with a connection each, so that no commit is shared."""
        return self.posting(replica, f"/v1/observations?model={model}", bodies, STREAMS, streams=1, connections=FLEETS)


def fleets(bench):
    new, old = bench.side("new"), bench.side("old")
    targets = _FLEET_TARGETS.get(bench.release, {})
    for model in SAME_BUNDLES:
        target = targets.get(model)
        ours, theirs = (bench.fleets(side.replicas[0], model, Fleets(model, model).as_json) for side in (new, old))
        measure = ours
        ours(), theirs()  # so that the streams exist
        compare(f"{model}: fleets, no commit shared", ours, "the release", theirs, bench.repeats, target)
        if model == "bank8":
            ours, theirs = partial(_appended, new, ours), partial(_appended, old, theirs)
            target = targets.get("appended")
            compare("bank8: appended to Redis's file for a row", ours, "the release", theirs, 3, target, "bytes")
        spent = partial(serving.redis_time, SimpleNamespace(redis=new.redis, replica=new.replicas[0]))
        show(f"{model}: Redis time for one stream's commit", spent(measure), "µs")
        if model == "paper":
            _sharing_commits(bench, new, old)
        for side in (new, old):
            _check_all_normal(side.replicas[0])
            side.redis.client.flushall()


def _sharing_commits(bench, *sides):
    """Many connections shuffle a stream's rows, which only the paper's detector, with no lags, takes for normal."""
    ours, theirs = (
        bench.posting(
            side.replicas[0], "/v1/observations?model=paper", Fleets("paper", "one", 1).as_json, STREAMS, streams=1
        )
        for side in sides
    )
    ours(), theirs()
    compare("paper: one fleet, whose requests share commits", ours, "the release", theirs, bench.repeats)


def _appended(side, measure):
    def totals():
        size = side.redis.client.info("persistence")["aof_current_size"]
        return np.array([size, serving.metric(side.replicas[0], "diffusum_observations_total")])

    before = totals()
    measure()
    return np.divide(*(totals() - before))


def baselines(bench):
    replica = bench.side("baselines").replicas[0]
    measures = {kind: bench.fleets(replica, kind, Fleets("bank8", kind, timed=True).as_json) for kind in BASELINES}
    for measure in measures.values():
        measure()
    for kind in BASELINES[1:]:
        compare(
            f"{kind}, with a calendar: fleets", measures[kind], "shared", measures["shared"], bench.repeats, "≥ 0.7×"
        )


def spread(bench):
    """Three fleets at once, each a request at a time: to a replica at random, or each to its own."""
    replicas, rows = bench.side("new", 3).replicas, Fleets("bank8", "spread")
    http = bench.stack.enter_context(httpx.Client(trust_env=False, timeout=60))

    def send(bodies, at_random, fleet):
        rng, sent, started = np.random.default_rng(), 0, time.perf_counter()
        while time.perf_counter() - started < bench.seconds:
            url = replicas[rng.integers(3) if at_random else fleet].url
            body = bodies[(FLEETS * sent + fleet) % len(bodies)]
            answer = http.post(f"{url}/v1/observations?model=bank8", content=body).content
            assert b'"detail"' not in answer, answer[answer.find(b'"detail"') :][:200]
            sent += 1
        return sent * STREAMS / (time.perf_counter() - started)

    def rate(at_random):
        with ThreadPoolExecutor(3) as pool:
            return sum(pool.map(partial(send, rows.as_json(), at_random), range(3)))

    rate(True)
    compare(
        "bank8: at random over three replicas",
        partial(rate, True),
        "each to one",
        partial(rate, False),
        bench.repeats,
        "≥ 0.4×",
    )


def single_streams(bench):
    sides = [bench.side(name).replicas[0] for name in ("new", "old")]
    for model in ("paper", "bank8"):
        for what, bodies, rows, target in (
            ("one row a POST", serving.one_row_bodies(model), 1, "≥ 0.9×"),
            ("100 rows a POST, JSON", serving.json_bodies(model, 100), 100, None),
            ("bulk binary", serving.binary_bodies(model), 1000, "≥ 0.9×"),
        ):
            ours, theirs = (bench.posting(replica, serving.path(model), bodies, rows) for replica in sides)
            ours(), theirs()
            compare(f"{model}: {what}", ours, "the release", theirs, bench.repeats, target)
    ours, theirs = (partial(_alarms_a_second, replica) for replica in sides)
    compare("bank8: alarms, one after another", ours, "the release", theirs, bench.repeats, "≥ 0.9×", "a second")


def _alarms_a_second(replica):
    """One over the median time from a row's POST to a subscriber's receipt of its alarm."""
    times, normal = [], as_npy(workloads.rows("bank8", 200))
    with (
        httpx.Client(base_url=replica.url, trust_env=False) as http,
        connect(replica.url.replace("http", "ws") + "/v1/alarms/ws", proxy=None) as subscriber,
    ):
        for _ in range(60):
            path = f"/v1/streams/{os.urandom(8).hex()}/observations?model=bank8"
            http.post(path, content=normal)
            started = time.perf_counter()
            http.post(path, json={"x": [1000] * 8})
            subscriber.recv(5)
            times.append(time.perf_counter() - started)
    return 1 / statistics.median(times)


def lines(bench):
    """One request at a time, each with a new time. A stream that got the same row again and again would alarm."""
    replica, seconds = bench.side("new").replicas[0], itertools.count(1_700_000_000)
    by_stream = workloads.rows("bank8", STREAMS * _LINE_TURNS).round(6).reshape(STREAMS, _LINE_TURNS, -1)
    turns = by_stream.swapaxes(0, 1).tolist()
    named = [[{f"x{j + 1}": value for j, value in enumerate(row)} for row in turn] for turn in turns]
    http = bench.stack.enter_context(httpx.Client(base_url=replica.url, trust_env=False, timeout=60))

    def as_lines(rows):
        fields = (",".join(f"{name}={value}" for name, value in row.items()) for row in rows)
        return "".join(f"bank8,unit={i} {row} 1111111111\n" for i, row in enumerate(fields)).encode()

    def as_fleet(rows, name):
        entries = [{"stream": f"{name}-{i}", "x": row, "time": 1111111111} for i, row in enumerate(rows)]
        return as_json({"observations": entries, "model": "bank8", "dedupe": "time"})

    def rate(path, bodies):
        sent, started = 0, time.perf_counter()
        while time.perf_counter() - started < bench.seconds:
            http.post(path, content=next(bodies).replace(b"1111111111", b"%d" % next(seconds))).raise_for_status()
            sent += STREAMS
        return sent / (time.perf_counter() - started)

    ours = partial(rate, "/api/v2/write?precision=s", itertools.cycle(list(map(as_lines, named))))
    for name, given in (("lists", turns), ("named rows", named)):
        theirs = partial(rate, "/v1/observations", itertools.cycle([as_fleet(rows, name) for rows in given]))
        ours(), theirs()
        compare("bank8: line protocol", ours, f"JSON {name}", theirs, bench.repeats, "≥ 0.5×")
    _check_all_normal(replica)


def _check_all_normal(replica):
    assert serving.metric(replica, "diffusum_alarms_total") < STREAMS / 10, "the rows must be normal"


def memory(bench, streams=100_000):
    """Each stream has 8 features and 130 timed rows, so its ring is full."""
    x, times = workloads.rows("bank8", 130).round(6).tolist(), stamps(130).tolist()
    for recent_rows in (128, 0):
        side = bench.side("baselines", recent_rows=recent_rows, cache_bytes=1)
        side.redis.client.config_set("appendonly", "no")
        with httpx.Client(base_url=side.replicas[0].url, trust_env=False, timeout=120) as http:
            for kind in BASELINES:
                empty, entry = side.redis.client.info("memory")["used_memory"], as_json({"x": x, "time": times})[1:]
                for first in range(0, streams, 500):
                    entries = b",".join(b'{"stream":"stream-%d",%s' % (i, entry) for i in range(first, first + 500))
                    http.post(
                        f"/v1/observations?model={kind}", content=b'{"observations":[%s]}' % entries
                    ).raise_for_status()
                used = side.redis.client.info("memory")["used_memory"] - empty
                show(f"Redis memory a stream, {kind}, {recent_rows} recent rows", used / streams, "bytes")
                side.redis.client.flushall(asynchronous=True)
                wait_until(lambda side=side: not side.redis.client.info("memory")["lazyfree_pending_objects"], 120)


def main():
    sections = {section.__name__: section for section in (fleets, baselines, spread, single_streams, lines, memory)}
    parser = argparse.ArgumentParser(description="Needs redis-server, wrk, and this clone's history.")
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)}; by default all")
    parser.add_argument("--release", default=RELEASE, help="the commit to compare with; by default %(default)s")
    parser.add_argument("--seconds", type=int, default=1, help="of load for each measure")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--keep", type=Path, help="keep the release and the trained models here between runs")
    options = parser.parse_args()
    for name in options.sections or sections:
        with ExitStack() as stack, reporting_cpu_steal(name):
            sections[name](Bench(options, stack))
