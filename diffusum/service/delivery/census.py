"""What is alerting, by the store: for repeating it, and for saying how much of a watch it is."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator

from diffusum.events import Event
from diffusum.service.delivery.alerts import Extent
from diffusum.service.store.holds import Holds, alert_id
from diffusum.service.store.opening import Store
from diffusum.service.streams.records import Record

_STREAMS_A_PAGE = 200
_PATIENCE_S = 1.0


class Census:
    """A stream counts once, however many incidents it has, and for as long as one of its alerts is held."""

    def __init__(self, store: Store, holds: Holds) -> None:
        self._store, self._holds = store, holds
        self._extents: dict[str, Extent] = {}
        self._counting: asyncio.Task[dict[str, Extent]] | None = None
        self._started = self._good_until = 0.0

    async def count(self) -> dict[str, Extent]:
        """By watch, as of now."""
        started, streams = time.monotonic(), defaultdict[str | None, set[str]](set)
        async for ids in self.alerting():
            for event in (await self.open_alerts(ids)).values():
                streams[event.watch].add(event.stream)
        async for holds in self._holds.pages():
            for event, _ in holds:
                streams[event.watch].add(event.stream)
        sizes = {one.name: one.streams for one in await self._store.watch_sizes.read()} if any(streams) else {}
        self._extents = {
            watch: Extent(len(own), max(len(own), sizes.get(watch, 0))) for watch, own in streams.items() if watch
        }
        self._good_until = time.monotonic() + max(_PATIENCE_S, 10 * (time.monotonic() - started))
        return self._extents

    async def estimate(self) -> dict[str, Extent]:
        """A recent count. A storm's alarms share one, and none of them waits long for it or fails with it."""
        if time.monotonic() > self._good_until and (self._counting is None or self._counting.done()):
            self._started, self._counting = time.monotonic(), asyncio.create_task(self.count())
            self._counting.add_done_callback(lambda task: task.cancelled() or task.exception())
        if self._counting and (left_s := self._started + _PATIENCE_S - time.monotonic()) > 0:
            await asyncio.wait([self._counting], timeout=left_s)
        return self._extents

    async def alerting(self) -> AsyncIterator[list[str]]:
        after = ""
        while ids := await self._store.streams.page(after, _STREAMS_A_PAGE, alerting=True):
            yield ids
            after = ids[-1]

    async def open_alerts(self, ids: list[str]) -> dict[str, Event]:
        return {alert_id(event): event for own in (await self.records(ids)).values() for event in own.setup.incidents}

    async def records(self, ids: list[str]) -> dict[str, Record]:
        records, failures = await self._store.records.load(ids)
        if outage := next((problem for problem in failures.values() if problem.reason == "store_unavailable"), None):
            raise outage
        return {stream: record for stream, record in records.items() if record}
