"""Gathers whatever requests are waiting into one forward pass and one commit. It never waits to fill a batch."""

import asyncio
import logging
import random
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from diffusum.alerts.description import describe_end
from diffusum.service.history import descriptions
from diffusum.service.history.recordings import Retention
from diffusum.service.ingest.planning import plan
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.problems import Problem
from diffusum.service.runtime.cache import Cache
from diffusum.service.runtime.metrics import Metrics
from diffusum.service.runtime.registry import Registry
from diffusum.service.settings import Settings
from diffusum.service.store.commits import CONFLICT
from diffusum.service.store.opening import Store
from diffusum.service.streams.jobs import Job, Observe, Result
from diffusum.service.streams.records import Record, timestamp

log = logging.getLogger(__name__)

_ENOUGH_JOBS = 1000
_MOST_JOBS = 8000
_OVERLAP_JOBS, _OVERLAP_BYTES = 500, 2**19
_MOST_BYTES = 4 * 2**20
# Rows times members. More than this goes to a thread, so that the event loop stays responsive.
_INLINE_WORK = 2_000_000
_INLINE_ROWS = 8192
_MOST_ATTEMPTS = 40
_VERIFYING_READS = 50  # that find nothing changed, before the cache is trusted again: a conflict costs many reads


class _Request(NamedTuple):
    jobs: Sequence[Job]
    size_bytes: int
    future: asyncio.Future[list[Result]]


class Batcher:
    """One batch at a time is in flight for a stream, so its jobs take effect in the order they were submitted."""

    def __init__(self, store: Store, registry: Registry, metrics: Metrics, settings: Settings) -> None:
        self._store, self._registry, self._metrics, self._settings = store, registry, metrics, settings
        self._cache = Cache(settings.cache_bytes)
        self._retention = Retention(settings.recent_rows, settings.incident_rows)
        self._verifying_reads = 0
        self._queue: deque[_Request] = deque()
        self._queued_bytes = 0
        self._arrived = asyncio.Event()
        metrics.queue_depth.set_function(lambda: len(self._queue))

    def submit(self, jobs: Sequence[Job], size_bytes: int = 0) -> asyncio.Future[list[Result]]:
        """The jobs are done even if the caller stops waiting."""
        limits, queued_bytes = self._settings, self._queued_bytes + size_bytes
        full = len(self._queue) >= limits.max_queued_requests or queued_bytes > limits.max_queued_bytes
        if full and self._queue:
            raise Problem("overloaded", "The service has more waiting than its queue holds; retry shortly.")
        future: asyncio.Future[list[Result]] = asyncio.get_running_loop().create_future()
        self._queue.append(_Request(jobs, size_bytes, future))
        self._queued_bytes += size_bytes
        self._arrived.set()
        return future

    async def run(self) -> None:
        """While Redis commits a large batch, the next is computed if it shares no stream with it."""
        async with asyncio.TaskGroup() as group:
            earlier: asyncio.Task[None] | None = None
            busy: set[str] = set()
            while True:
                if not self._queue:
                    self._arrived.clear()
                    await self._arrived.wait()
                requests = self._take()
                jobs = [job for request in requests for job in request.jobs]
                is_large = len(jobs) >= _OVERLAP_JOBS or sum([one.size_bytes for one in requests]) >= _OVERLAP_BYTES
                streams = {job.stream for job in jobs} if earlier or is_large else set()
                if earlier and not busy.isdisjoint(streams):
                    await earlier
                if not is_large:
                    await self._respond(requests, jobs)
                    current = None
                else:
                    alone = not (self._queue or (earlier and not earlier.done()))
                    current = group.create_task(self._respond(requests, jobs, alone and len(streams) == len(jobs) > 1))
                if earlier:
                    await earlier
                earlier, busy = current, streams

    async def _respond(self, requests: list[_Request], jobs: list[Job], halves: bool = False) -> None:
        results = await (self._process_in_halves(jobs) if halves else self._process(jobs))
        start = 0
        for request in requests:
            if not request.future.done():
                request.future.set_result(results[start : start + len(request.jobs)])
            start += len(request.jobs)

    def _take(self) -> list[_Request]:
        """A request for streams that the batch already has couldn't overlap its commit, so it shares that commit."""
        requests: list[_Request] = []
        firsts: set[str] = set()
        jobs = size_bytes = 0
        while self._queue and jobs < _MOST_JOBS and size_bytes < _MOST_BYTES:
            request = self._queue[0]
            first = request.jobs[0].stream if request.jobs else ""
            if jobs >= _ENOUGH_JOBS and first not in firsts:
                break
            requests.append(self._queue.popleft())
            firsts.add(first)
            jobs += len(request.jobs)
            size_bytes += request.size_bytes
        self._queued_bytes -= size_bytes
        return requests

    async def _process_in_halves(self, jobs: list[Job]) -> list[Result]:
        """With no other batch to overlap, one half is computed while the other is committed. They share no stream."""
        middle = len(jobs) // 2
        first, second = await asyncio.gather(self._process(jobs[:middle]), self._process(jobs[middle:]))
        return first + second

    async def _process(self, jobs: list[Job]) -> list[Result]:
        """Compute and commit; where another replica wrote first, reload and compute again."""
        results: list[Result] = [Problem("overloaded", "Other replicas keep writing to this stream; retry.")]
        results *= len(jobs)
        positions: Sequence[int] = range(len(jobs))
        for attempt in range(_MOST_ATTEMPTS):
            try:
                outcomes, failures = await self._attempt([jobs[at] for at in positions] if attempt else jobs)
            except Exception:
                log.exception("batch failed")
                self._cache.update(dict.fromkeys(job.stream for job in jobs))
                failed = Problem("internal", "The service failed on this request; see its log.")
                outcomes, failures = [failed] * len(positions), {}
            if not failures and not attempt:
                return outcomes
            again = []
            for position, outcome in zip(positions, outcomes, strict=True):
                failure = failures.get(jobs[position].stream)
                if failure is CONFLICT:
                    again.append(position)
                else:
                    results[position] = failure or outcome
            if not again:
                break
            positions = again
            if attempt > 1:
                await asyncio.sleep(random.uniform(0, 0.001 * attempt))
        return results

    async def _attempt(self, jobs: list[Job]) -> tuple[list[Result], dict[str, Problem]]:
        stored, failures = await self._load(jobs)
        models, served = self._registry.catalogue, await self._registry.versions_for(stored.values())
        txn = Transaction(stored, models, served, self._retention, self._store.clock.now())
        ready = [job for job in jobs if job.stream in stored] if failures else jobs
        rows = sum([job.count for job in ready if type(job) is Observe])

        started = time.perf_counter()
        may_be_heavy = rows * self._registry.most_members > _INLINE_WORK
        if rows > _INLINE_ROWS or (may_be_heavy and _work(ready, txn) > _INLINE_WORK):
            results = await asyncio.to_thread(plan, ready, txn)
        else:
            results = plan(ready, txn)
        scored = time.perf_counter()
        if txn.transfers:
            await self._transfer_rows(txn)
        if txn.events:
            await self._describe_events(txn)
        refusals = await self._store.commits.commit(txn)
        self._metrics.record_batch(txn, results, refusals, rows, scored - started, time.perf_counter() - scored)

        self._cache.update(txn.written)
        self._cache.update(dict.fromkeys(refusals.keys() | txn.failed))
        if CONFLICT in refusals.values():
            self._verifying_reads = _VERIFYING_READS
        if txn.gaps:
            refusals |= await self._explain_gaps(txn)
        if failures:
            planned = iter(results)
            results = [next(planned) if job.stream in stored else None for job in jobs]
        return results, failures | refusals

    async def _transfer_rows(self, txn: Transaction) -> None:
        """If they can't be read, the commit will fail too; or else their streams go on without them."""
        transfers = [one for one in txn.transfers if one.indices]
        with suppress(Problem):
            stored = await self._store.records.entries([(one.stream, one.old, one.indices) for one in transfers])
            for transfer, entries in zip(transfers, stored, strict=True):
                txn.rows.insert(0, transfer.rows(entries, txn.rows))  # newer rows may take their places

    async def _describe_events(self, txn: Transaction) -> None:
        """If the earlier rows can't be read, the commit will fail too; or else the alarm goes out without them."""
        stored: list[list[bytes]] = [[]] * len(txn.undescribed)
        with suppress(Problem):
            wanted = [(one.alarm.stream, one.setup, one.earlier) for one in txn.undescribed]
            stored = await self._store.records.entries(wanted)
        for undescribed, entries in zip(txn.undescribed, stored, strict=True):
            try:
                descriptions.describe_alarm(undescribed, entries, txn.rows, txn.now)
            except Exception:  # an alarm without words is better than none
                log.exception("an alarm could not be described", extra={"stream": undescribed.alarm.stream})
        for event in txn.events:
            if event.type == "cleared":
                describe_end(event, txn.ended[event.id])
            if self._settings.public_url:
                event.url = descriptions.link(self._settings.public_url, event)

    async def _explain_gaps(self, txn: Transaction) -> dict[str, Problem]:
        """A sender must know a deleted stream from a lost one, or it would bring the deleted one back."""
        try:
            deletions = await self._store.streams.deletions([stream for stream, _ in txn.gaps])
        except Problem as problem:
            return {stream: problem for stream, _ in txn.gaps}
        for stream, gap in txn.gaps:
            gap.deleted = timestamp(deletions[stream]) if stream in deletions else None
        return {}

    async def _load(self, jobs: list[Job]) -> tuple[dict[str, Record | None], dict[str, Problem]]:
        """While other replicas write to the same streams, reading first is cheaper than computing twice."""
        cached = self._cache.get([job.stream for job in jobs])
        wanted = [stream for stream, record in cached.items() if record is None or self._verifying_reads]
        if not wanted:
            return cached, {}
        loaded, failures = await self._store.records.load(wanted, cached)
        compared = [(cached[stream], record) for stream, record in loaded.items() if cached[stream]]
        if compared:
            is_fresh = all(old and new and old.version == new.version for old, new in compared)
            self._verifying_reads = self._verifying_reads - 1 if is_fresh else _VERIFYING_READS
        for stream in failures:
            del cached[stream]
        return cached | loaded, failures


def _work(jobs: list[Job], txn: Transaction) -> int:
    """At most how many values of Z the batch needs."""
    names = {record.setup.model if record else None for record in txn.stored.values()}
    members = [len(model.members) for name, model in txn.models.loaded.items() if name in names or None in names]
    return max(members, default=0) * sum([job.count for job in jobs if type(job) is Observe])
