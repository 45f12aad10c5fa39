"""One run: faults are injected into the replicas, the store and the sinks at the same time, while rows stream in."""

import asyncio
import random
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import httpx
import numpy as np

from benchmarks.faults.checks import Violations, check
from benchmarks.faults.deployment import ROLLED, Deployment
from benchmarks.faults.stores import STORES
from benchmarks.faults.traffic import Traffic
from benchmarks.support.processes import wait_until
from diffusum.client import Client

# Each target's faults come one after another. Their shares of a run follow what they cost in time.
FAULT_WEIGHTS = {
    "replicas": {"kill": 5, "restart_in_turn": 1, "pause": 7, "skew": 8},
    "store": {"kill": 4, "fill": 6, "fail_over": 5, "drop_replies": 14},
    "sinks": {"slow_a_sink": 12, "take_a_sink_down": 12, "have_a_sink_reject": 12},
    "models": {"roll_out": 3},
    "senders": {"double": 11},
}
KINDS = [(target, kind) for target, kinds in FAULT_WEIGHTS.items() for kind in kinds]


@dataclass
class Report:
    faults: Counter
    rows: int
    events: int
    happened: Counter
    silence_waits_s: list[float]
    violations: Violations


def schedule(faults, seed):
    """Every kind once, and the rest by their shares."""
    rng = random.Random(seed)
    chosen = KINDS + rng.choices(KINDS, [FAULT_WEIGHTS[target][kind] for target, kind in KINDS], k=faults - len(KINDS))
    rng.shuffle(chosen)
    return chosen


class _Trial:
    def __init__(self, deployment, traffic, faults, hashes, seed):
        self.deployment, self.traffic, self.faults, self.hashes, self.seed = deployment, traffic, faults, hashes, seed
        self.done, self.outages = dict.fromkeys(FAULT_WEIGHTS, 0.0), []

    async def _run_target(self, target):
        """No target runs far ahead of the others, and the rows keep pace with the slowest."""
        rng, kinds = random.Random(f"{self.seed} {target}"), [kind for own, kind in self.faults if own == target]
        for number, kind in enumerate(kinds):
            await _until(lambda: self.done[target] <= self.traffic.share + 0.02)
            await getattr(self, f"_inject_{target}")(kind, rng)
            self.done[target] = (number + 1) / len(kinds)

    async def _pace(self):
        """Rows must flow through every fault, so their share creeps on, towards the slowest target's next step."""
        steps = {target: 1 / sum(own == target for own, _ in self.faults) for target in FAULT_WEIGHTS}
        while min(self.done.values()) < 1:
            goal = min(min(self.done[target] + 1.5 * steps[target] for target in FAULT_WEIGHTS), 1)
            self.traffic.share += 0.02 * (goal - self.traffic.share)
            await asyncio.sleep(0.05)

    async def _inject_replicas(self, kind, rng):
        await asyncio.to_thread(getattr(self.deployment, kind), rng)

    _inject_sinks = _inject_replicas

    async def _inject_store(self, kind, rng):
        store, began = self.deployment.store, time.time()
        await asyncio.to_thread(lambda: (getattr(store, kind)(rng), store.wait_until_settled()))
        self.outages += [(began, time.time())] * (kind != "drop_replies")
        await asyncio.sleep(rng.uniform(0.1, 1))

    async def _inject_models(self, kind, rng):
        await asyncio.to_thread(self.deployment.roll_out, rng)
        await self.traffic.await_version(self.hashes[self.deployment.version])

    async def _inject_senders(self, kind, rng):
        self.traffic.to_double += 10

    async def run(self, quiet):
        traffic, names = self.traffic, list(self.traffic.sources)
        await traffic.prepare()
        async with asyncio.TaskGroup() as group:
            uptime = group.create_task(traffic.listen())
            senders = [traffic.send_as_a_fleet(names[i::4]) for i in (0, 1)]
            senders += [traffic.send_one_by_one(names[i::4]) for i in (2, 3)]
            senders = list(map(group.create_task, senders + [traffic.fall_silent(*stream) for stream in quiet]))
            await asyncio.sleep(1)  # a stream's settings go with it if it is lost whole, so they reach the follower
            await asyncio.gather(self._pace(), *map(self._run_target, FAULT_WEIGHTS))
            traffic.calm = True
            await asyncio.gather(*senders)
            log = await asyncio.to_thread(self._settled_log, [name for name, *_ in quiet])
            await asyncio.sleep(1)
            uptime.cancel()
        return log

    def _settled_log(self, quiet):
        """Events that were rejected five times wait for the operator, who sends them again."""
        with Client(self.deployment.url) as client, httpx.Client(base_url=self.deployment.url, trust_env=False) as http:
            for name in quiet:
                client.delete(name)

            def all_delivered():
                time.sleep(1)
                http.post("/v1/deliveries/rejected/resend")
                lines = [
                    line for line in http.get("/metrics").text.splitlines() if line.startswith("diffusum_delivery")
                ]
                return all(line.endswith(" 0.0") for line in lines if "_events{" in line)

            with suppress(TimeoutError):  # the checks say what is missing
                wait_until(lambda: all_delivered() and all_delivered(), 60)
            log = []
            while page := client.history(after=log[-1].cursor if log else None):
                log += page
            return log


async def _until(condition):
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.05)


def run(folder, store, models, train, source, faults, streams, replicas=3, silent_after_s=8, seed=0):
    """Streams take the `models` in turn. `train(n)` gives a shared Detector, and `source(n)` a stream's rows."""
    faults, versions, hashes = schedule(faults, seed), [], []
    for number in range(1 + faults.count(("models", "roll_out"))):
        versions.append(folder / "versions" / str(number))
        detector = train(number)
        detector.save(versions[-1])
        hashes.append(detector.card.content_hash[:12])
    names = [*sorted(path.name for path in models.iterdir()), ROLLED]
    sources = {f"s{i}": (names[i // 4 % len(names)], source(i)) for i in range(streams)}
    quiet = [(f"quiet{i}", names[0], np.nan_to_num(source(0)[0]).tolist()) for i in range(3)]
    with STORES[store](folder) as servers, Deployment(folder, servers, models, versions, replicas) as deployment:
        traffic = Traffic(deployment.url, sources, random.Random(seed), silent_after_s)
        trial = _Trial(deployment, traffic, faults, hashes, seed)
        log = asyncio.run(trial.run(quiet))
        with Client(deployment.url) as client:
            finals = {name: (client.state(name), client.rows(name, last=1)) for name in sources}
        violations = check(deployment, traffic, log, finals, trial.outages)
    happened = traffic.tally + Counter({"replies dropped": sum(proxy.dropped for proxy in servers.proxies)})
    waits = sorted(round(silence.reported - silence.last_row, 1) for silence in traffic.silences)
    return Report(Counter(map(": ".join, faults)), sum(traffic.sent.values()), len(log), happened, waits, violations)
