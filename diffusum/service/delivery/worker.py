"""Carries one shard's events to one sink: each stream's in order, and several streams' at once."""

import asyncio
import logging
import random
from collections import deque

import httpx

from diffusum.events import Event
from diffusum.service.delivery.sink import Sink
from diffusum.service.problems import Problem
from diffusum.service.runtime.metrics import Metrics
from diffusum.service.runtime.timers import every
from diffusum.service.store.connection import heed_cancellation
from diffusum.service.store.groups import Group, Taken
from diffusum.service.store.opening import Store
from diffusum.service.store.rejected import MOST_TRIES, Rejection

log = logging.getLogger(__name__)

# These say that something is wrong with this event, not with the destination.
_ABOUT_THE_EVENT = frozenset((400, 413, 422))
_AT_ONCE = 8
_MOST_STREAMS_HELD, _MOST_EVENTS_HELD = 64, 2048
_LATE_S = 5


class Route:
    """What a sink's carriers share: its few connections, and how it has been answering."""

    def __init__(self, sink: Sink, store: Store, metrics: Metrics, takeover_s: float) -> None:
        self.sink, self.rejected, self.takeover_s = sink, store.rejected(sink.name), takeover_s
        self.delivered = 0
        self._metrics, self._turns = metrics, asyncio.Semaphore(_AT_ONCE)

    async def attempt(self, event: Event, late: bool) -> int | str | None:
        """None if the sink took it, and else its status or what went wrong."""
        try:
            async with self._turns:
                await self.sink.deliver(event, late)
        except httpx.HTTPError as error:
            return self.failed(error)
        self._metrics.deliveries.labels(self.sink.name).inc()
        self.delivered += 1
        return None

    def failed(self, error: httpx.HTTPError) -> int | str:
        cause = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else type(error).__name__
        self._metrics.delivery_failures.labels(self.sink.name).inc()
        log.warning("delivery failed", extra={"sink": self.sink.name, "cause": cause})
        return cause

    def lost(self, events: int, how: str) -> None:
        if events:
            self._metrics.deliveries_lost.labels(self.sink.name).inc(events)
            log.error(f"events were {how} before delivery", extra={"sink": self.sink.name, "events": events})

    async def set_aside(self, event: Event, cause: int | str, tries: int) -> None:
        rejection = Rejection(self.sink.name, event, str(cause), tries)
        self.lost(await self.rejected.put(rejection, self.takeover_s * 2 ** min(tries - 1, MOST_TRIES)), "dropped")

    async def retry_rejected(self) -> None:
        """One at a time, so that new events always find the sink free."""
        while rejection := await self.rejected.take_due(self.takeover_s + 10):
            if (cause := await self.attempt(rejection.event, late=True)) is None:
                await self.rejected.remove([rejection.event.id])
            else:
                await self.set_aside(rejection.event, cause, rejection.tries + 1)


class Worker:
    def __init__(self, route: Route, group: Group, store: Store) -> None:
        self._route, self._group, self._clock = route, group, store.clock
        self._lanes: dict[str, deque[Taken]] = {}
        self._held: set[tuple[int, str]] = set()
        self._room = asyncio.Event()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as self._tasks:
            self._tasks.create_task(every(self._route.takeover_s / 3, self._hold))
            self._tasks.create_task(every(min(self._route.takeover_s / 2, 1), self._take_over))
            await every(0.5, self._read)

    async def _read(self) -> None:
        while True:
            await self._await_room(1)
            self._add(*await self._group.read())

    async def _take_over(self) -> None:
        """Older events have room of their own, so neither kind keeps the other waiting."""
        while True:
            await self._await_room(2)
            self._add(*await self._group.claim())
            if not self._group.has_more_to_claim:
                return

    async def _hold(self) -> None:
        if self._held:
            await self._group.hold([position for position, _ in self._held])

    async def _await_room(self, shares: int) -> None:
        """One stream's long backlog takes a single lane, and so leaves room for the others."""
        while len(self._lanes) >= shares * _MOST_STREAMS_HELD or len(self._held) >= shares * _MOST_EVENTS_HELD:
            heed_cancellation()
            self._room.clear()
            await self._room.wait()

    def _add(self, found: list[Taken], lost: int) -> None:
        self._route.lost(lost, "trimmed")
        for taken in (taken for taken in found if (taken.position, taken.event.id) not in self._held):
            self._held.add((taken.position, taken.event.id))
            if taken.event.stream not in self._lanes:
                self._lanes[taken.event.stream] = deque()
                self._tasks.create_task(self._drain(taken.event.stream))
            self._lanes[taken.event.stream].append(taken)

    async def _drain(self, stream: str) -> None:
        lane = self._lanes[stream]
        while lane:
            try:
                await self._deliver(lane[0])
                await self._group.acknowledge(lane[0])
            except Problem:
                pass  # it stays pending in the store, and is claimed again
            taken = lane.popleft()
            self._held.discard((taken.position, taken.event.id))
            self._room.set()
        del self._lanes[stream]

    async def _deliver(self, taken: Taken) -> None:
        """A sink that is down is tried without end. An event that fails while others get through is set aside."""
        route, pause_s, alone = self._route, 0.25, 0
        late, delivered = self._clock.now() - taken.committed > _LATE_S, route.delivered
        while (cause := await route.attempt(taken.event, late)) is not None:
            alone, delivered, late = alone + (route.delivered > delivered), route.delivered, True
            if cause in _ABOUT_THE_EVENT or alone >= MOST_TRIES:
                return await route.set_aside(taken.event, cause, 1)
            heed_cancellation()
            await asyncio.sleep(pause_s * random.uniform(0.7, 1))
            pause_s = min(2 * pause_s, route.takeover_s / 2)
        return None
