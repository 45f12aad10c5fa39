"""Delivers one shard's events to one sink: each stream's in order, and several streams' at once."""

import asyncio
import logging
import random
from collections import deque
from collections.abc import Awaitable, Callable

import httpx

from diffusum.events import Event
from diffusum.service.delivery.sink import Sink
from diffusum.service.problems import Problem
from diffusum.service.runtime.metrics import Metrics
from diffusum.service.runtime.timers import every
from diffusum.service.store.connection import raise_if_cancelled
from diffusum.service.store.groups import Group, Pending
from diffusum.service.store.opening import Store
from diffusum.service.store.rejected import MOST_TRIES, Rejection

log = logging.getLogger(__name__)

# These say that something is wrong with this event, not with the destination.
_ABOUT_THE_EVENT = frozenset((400, 413, 422))
_AT_ONCE = 8
_TIMER_BACKOFF_S = 2
_MOST_STREAMS_HELD, _MOST_EVENTS_HELD = 64, 2048


class Channel:
    """What a sink's workers share: its few connections, and how it has been answering."""

    def __init__(self, sink: Sink, store: Store, metrics: Metrics, takeover_s: float) -> None:
        self.sink, self.rejected, self.takeover_s = sink, store.rejected(sink.name), takeover_s
        self.delivered = 0
        self._metrics, self._turns = metrics, asyncio.Semaphore(_AT_ONCE)

    async def attempt(self, event: Event) -> int | str | None:
        """None if the sink took it or doesn't want it, and else its status or what went wrong."""
        if not self.sink.takes(event):
            return None
        try:
            async with self._turns:
                await self.sink.deliver(event)
        except httpx.HTTPError as error:
            return self._failed(error)
        self._metrics.deliveries.labels(self.sink.name).inc()
        self.delivered += 1
        return None

    async def run_timer(self, task: Callable[[], Awaitable[None]]) -> None:
        try:
            await task()
        except httpx.HTTPError as error:
            self._failed(error)
            await asyncio.sleep(min(self.takeover_s / 2, _TIMER_BACKOFF_S))

    def _failed(self, error: httpx.HTTPError) -> int | str:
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
            if (cause := await self.attempt(rejection.event)) is None:
                await self.rejected.remove([rejection.event.id])
            else:
                await self.set_aside(rejection.event, cause, rejection.tries + 1)


class Worker:
    def __init__(self, channel: Channel, group: Group) -> None:
        self._channel, self._group = channel, group
        self._queues: dict[str, deque[Pending]] = {}
        self._held: set[tuple[int, str]] = set()
        self._has_space = asyncio.Event()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as self._tasks:
            self._tasks.create_task(every(self._channel.takeover_s / 3, self._hold))
            self._tasks.create_task(every(min(self._channel.takeover_s / 2, 1), self._take_over))
            await every(0.5, self._read)

    async def _read(self) -> None:
        while True:
            await self._await_space(1)
            self._add(*await self._group.read())

    async def _take_over(self) -> None:
        """Older events have room of their own, so neither kind keeps the other waiting."""
        while True:
            await self._await_space(2)
            self._add(*await self._group.claim())
            if not self._group.has_more_to_claim:
                return

    async def _hold(self) -> None:
        if self._held:
            await self._group.hold([position for position, _ in self._held])

    async def _await_space(self, shares: int) -> None:
        """One stream's long backlog takes a single queue, and so leaves room for the others."""
        while len(self._queues) >= shares * _MOST_STREAMS_HELD or len(self._held) >= shares * _MOST_EVENTS_HELD:
            raise_if_cancelled()
            self._has_space.clear()
            await self._has_space.wait()

    def _add(self, found: list[Pending], lost: int) -> None:
        self._channel.lost(lost, "trimmed")
        for pending in (pending for pending in found if (pending.position, pending.event.id) not in self._held):
            self._held.add((pending.position, pending.event.id))
            if pending.event.stream not in self._queues:
                self._queues[pending.event.stream] = deque()
                self._tasks.create_task(self._drain(pending.event.stream))
            self._queues[pending.event.stream].append(pending)

    async def _drain(self, stream: str) -> None:
        queue = self._queues[stream]
        while queue:
            try:
                await self._deliver(queue[0])
                await self._group.acknowledge(queue[0])
            except Problem:
                pass  # it stays pending in the store, and is claimed again
            pending = queue.popleft()
            self._held.discard((pending.position, pending.event.id))
            self._has_space.set()
        del self._queues[stream]

    async def _deliver(self, pending: Pending) -> None:
        """A sink that is down is tried without end. An event that fails while others get through is set aside."""
        channel, pause_s, alone = self._channel, 0.25, 0
        delivered = channel.delivered
        while (cause := await channel.attempt(pending.event)) is not None:
            alone, delivered = alone + (channel.delivered > delivered), channel.delivered
            if cause in _ABOUT_THE_EVENT or alone >= MOST_TRIES:
                return await channel.set_aside(pending.event, cause, 1)
            raise_if_cancelled()
            await asyncio.sleep(pause_s * random.uniform(0.7, 1))
            pause_s = min(2 * pause_s, channel.takeover_s / 2)
        return None
