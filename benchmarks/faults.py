"""The fault run: replicas and Redis are killed, replies dropped and requests doubled, while rows stream in.

Afterwards every count and every event must equal the offline pass.  python -m benchmarks.faults
"""

import asyncio
import io
import itertools
import random
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import httpx
import msgspec
import numpy as np
import websockets

from benchmarks.processes import LossyProxy, Redis, Replica
from benchmarks.protocols import correlated
from diffusum import Detector

FAULTS = ("kill a replica", "drop replies", "kill Redis", "send duplicates")
ARL = 1000
_SENDERS = 8
_PATIENCE_S = 120


@dataclass
class Report:
    rows: int
    events: int
    faults: dict
    replies_dropped: int
    duplicate_rows: int
    wrong_counts: int
    lost: int
    doubled: int
    unheard: int
    """Events that a subscriber, moving between replicas by cursor, missed or heard twice."""


def _decision(stream, event):
    keys = ("type", "index", "onset", "statistic", "change", "features")
    return stream, msgspec.json.encode([event[key] for key in keys])


class _Run:
    def __init__(self, redis, proxy, replicas, model, sources, faults, seed):
        self.redis, self.proxy, self.replicas, self.model, self.sources = redis, proxy, replicas, model, sources
        self.rng = random.Random(seed)
        self.schedule = list(itertools.islice(itertools.cycle(FAULTS), faults))
        self.rng.shuffle(self.schedule)
        self.total = sum(map(len, sources.values()))
        self.sent = self.allowed = self.doubling = self.duplicate_rows = 0
        self.heard = []

    async def request(self, method, path, **options):
        deadline = time.monotonic() + _PATIENCE_S
        while time.monotonic() < deadline:
            try:
                answer = await self.http.request(method, self.rng.choice(self.replicas).url + path, **options)
                if answer.status_code not in (429, 503):
                    return answer.json()
            except httpx.TransportError:
                pass
            await asyncio.sleep(0.05)
        raise TimeoutError(f"{method} {path} was refused for {_PATIENCE_S} s")

    async def produce(self, streams):
        positions = dict.fromkeys(streams, 0)
        for stream in streams:
            await self.request("PUT", f"/v1/streams/{stream}", json={"model": self.model, "arl": ARL})
        while positions:
            while self.sent >= self.allowed:  # noqa: ASYNC110 (paces the rows, so that every fault meets traffic)
                await asyncio.sleep(0.01)
            stream = self.rng.choice(list(positions))
            seq, body = positions[stream], io.BytesIO()
            np.save(body, self.sources[stream][seq : seq + self.rng.randint(1, 80)])
            copies = 3 if self.doubling > 0 else 1
            self.doubling -= copies > 1
            path = f"/v1/streams/{stream}/observations?seq={seq}"
            answers = await asyncio.gather(
                *(self.request("POST", path, content=body.getvalue()) for _ in range(copies))
            )
            self.duplicate_rows += sum(answer.get("duplicates", 0) for answer in answers)
            positions[stream] = min(answer.get("expected_seq", answer.get("count")) for answer in answers)
            self.sent += positions[stream] - seq
            if positions[stream] == len(self.sources[stream]):
                del positions[stream]

    async def inflict(self):
        share = self.total / (len(self.schedule) + 1)
        restarts = {}
        for number, fault in enumerate(self.schedule, 1):
            self.allowed = (number + 0.7) * share
            while self.sent < number * share:  # noqa: ASYNC110
                await asyncio.sleep(0.002)
            if fault == "drop replies":
                self.proxy.drop_replies(5)
            elif fault == "send duplicates":
                self.doubling += 30
            elif fault == "kill Redis":
                self.redis.kill()
                await asyncio.to_thread(self.redis.start)
            else:
                victim = self.rng.choice([r for r in self.replicas if r not in restarts or restarts[r].done()])
                victim.kill()
                restarts[victim] = asyncio.create_task(asyncio.to_thread(victim.start))
                if sum(not task.done() for task in restarts.values()) == len(self.replicas):
                    await asyncio.wait([t for t in restarts.values() if not t.done()], return_when="FIRST_COMPLETED")
        self.allowed = self.total + 1
        await asyncio.gather(*restarts.values())

    async def listen(self):
        cursor = "oldest"
        while True:
            url = self.rng.choice(self.replicas).url.replace("http", "ws")
            try:
                async with websockets.connect(f"{url}/v1/alarms/ws?after={cursor}", proxy=None) as connection:
                    async for message in connection:
                        self.heard.append(msgspec.json.decode(message))
                        cursor = self.heard[-1].get("cursor", cursor)
            except (OSError, EOFError, websockets.WebSocketException):
                await asyncio.sleep(0.1)

    async def finish(self):
        """Each stream's count, and the whole log."""
        async with httpx.AsyncClient(trust_env=False, timeout=30) as self.http:
            listening, names = asyncio.create_task(self.listen()), list(self.sources)
            await asyncio.gather(self.inflict(), *(self.produce(names[i::_SENDERS]) for i in range(_SENDERS)))
            counts = {name: (await self.request("GET", f"/v1/streams/{name}"))["count"] for name in names}
            log, page = [], {"cursor": "oldest"}
            while (page := await self.request("GET", f"/v1/alarms?after={page['cursor']}"))["events"]:
                log += page["events"]
            for _ in range(200):
                if len(self.heard) < len(log):
                    await asyncio.sleep(0.05)
            listening.cancel()
            return counts, log


def run(folder, models, model, source, replicas=3, streams=1000, rows=1000, faults=60, seed=0):
    """`source(seed, rows)` makes one stream's rows."""
    sources = {f"s{i}": source(i, rows) for i in range(streams)}
    with ExitStack() as stack:
        redis = stack.enter_context(Redis(folder / "redis", "--appendfsync", "always"))
        proxy = stack.enter_context(LossyProxy(redis.port))
        started = [Replica(folder, models, redis_url=proxy.url).launch() for _ in range(replicas)]
        trial = _Run(redis, proxy, [stack.enter_context(replica) for replica in started], model, sources, faults, seed)
        counts, log = asyncio.run(trial.finish())

    detector, expected = Detector.load(models / model, arl=ARL), Counter()
    for stream, x in sources.items():
        detector.reset()
        expected.update(_decision(stream, event) for event in msgspec.to_builtins(detector.update_many(x)))
    stored = Counter(_decision(event["stream"], event) for event in log)
    logged, heard = (Counter(event.get("id") for event in events) for events in (log, trial.heard))
    return Report(
        rows=trial.total,
        events=expected.total(),
        faults=dict(Counter(trial.schedule)),
        replies_dropped=proxy.dropped,
        duplicate_rows=trial.duplicate_rows,
        wrong_counts=sum(count != rows for count in counts.values()),
        lost=(expected - stored).total(),
        doubled=(stored - expected).total(),
        unheard=(logged - heard).total() + (heard - logged).total(),
    )


def main():
    draw = correlated(np.random.default_rng(0), 8, 0.5)

    def source(seed, rows):
        x = draw(rows)
        x[seed % 700 : seed % 700 + 150, seed % 8] += 3
        return x

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        Detector().fit(draw(5000)).save(folder / "models" / "fleet")
        report = run(folder, folder / "models", "fleet", source)
    print(report)
    raise SystemExit(bool(report.wrong_counts or report.lost or report.doubled or report.unheard))


if __name__ == "__main__":
    main()
