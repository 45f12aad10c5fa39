"""What a replica does on a timer: watch the store and the models folder, look for silence, expire idle streams."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from diffusum.service.problems import Problem
from diffusum.service.runtime.batcher import Batcher
from diffusum.service.runtime.metrics import Metrics
from diffusum.service.runtime.registry import Registry
from diffusum.service.store.opening import Store
from diffusum.service.streams.jobs import CheckSilence, Delete

log = logging.getLogger(__name__)

_STREAMS_AT_ONCE = 500


class Upkeep:
    def __init__(
        self, store: Store, registry: Registry, batcher: Batcher, metrics: Metrics, expiry_s: float | None
    ) -> None:
        self._store, self._registry, self._batcher, self._metrics = store, registry, batcher, metrics
        self._expiry_s = expiry_s
        self._listening_since: float | None = time.time()
        self._probing: asyncio.Task[Problem | None] | None = None

    async def run(self) -> None:
        chores = [every(1, self._watch_store), every(1, self._registry.refresh), every(0.25, self._find_silence)]
        if self._expiry_s:
            chores.append(every(self._expiry_s / 4, self._expire))
        await asyncio.gather(*chores)

    async def check_store(self) -> None:
        """Callers share one probe, since anyone may ask."""
        if self._probing is None or self._probing.done():
            self._probing = asyncio.create_task(self._probe())
        if problem := await asyncio.shield(self._probing):
            raise problem.with_traceback(None)

    async def _probe(self) -> Problem | None:
        try:
            await self._store.probe()
        except Problem as problem:
            if self._listening_since:
                log.error("store unavailable", extra={"cause": repr(problem.__cause__)})
            self._listening_since = None
            self._metrics.ready.set(0)
            return problem
        if not self._listening_since:
            log.info("store available again")
            self._listening_since = time.time()
        self._metrics.ready.set(1)
        return None

    async def _watch_store(self) -> None:
        await self.check_store()
        streams, alerting = await self._store.streams.counts()
        self._metrics.streams.set(streams)
        self._metrics.alerting.set(alerting)

    async def _find_silence(self) -> None:
        """Every replica looks; the compare-and-set lets one of them raise the event."""
        while (since := self._listening_since) and (
            due := await self._store.streams.due(time.time(), _STREAMS_AT_ONCE)
        ):
            results = await self._batcher.submit([CheckSilence(stream, since) for stream in due])
            if len(due) < _STREAMS_AT_ONCE or any(results):
                break

    async def _expire(self) -> None:
        cutoff, after = time.time() - (self._expiry_s or 0), ""
        if not self._listening_since or self._listening_since > cutoff:
            return
        while ids := await self._store.streams.page(after, _STREAMS_AT_ONCE):
            records, _ = await self._store.records.load(ids)
            idle = [
                Delete(stream, cutoff) for stream, record in records.items() if record and record.active_at < cutoff
            ]
            if idle:
                await self._batcher.submit(idle)
            after = ids[-1]


async def every(interval_s: float, chore: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            await chore()
        except Problem:
            pass  # the store's state is logged where it changes
        except Exception:
            log.exception("upkeep failed")
        await asyncio.sleep(interval_s)
