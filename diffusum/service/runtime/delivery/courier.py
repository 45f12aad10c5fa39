"""Carries events to each sink through consumer groups, so that replicas share the work and a crash loses none."""

import asyncio
import logging
import random
from collections.abc import Coroutine, Iterator
from functools import partial
from typing import Any

import httpx

from diffusum.events import Event
from diffusum.service.runtime.delivery.alertmanager import Alertmanager
from diffusum.service.runtime.delivery.sink import Sink
from diffusum.service.runtime.delivery.webhook import Webhook
from diffusum.service.runtime.metrics import Metrics
from diffusum.service.runtime.upkeep import every
from diffusum.service.settings import Settings
from diffusum.service.store.groups import Group
from diffusum.service.store.opening import Store

log = logging.getLogger(__name__)

# These say that something is wrong with this event, not with the destination, so later events go ahead of it.
_ABOUT_THE_EVENT = frozenset((400, 413, 422))


class Courier:
    def __init__(self, settings: Settings, store: Store, http: httpx.AsyncClient, metrics: Metrics) -> None:
        secret = settings.webhook_secret.get_secret_value()
        self._sinks: list[Sink] = [Webhook(url, secret, http) for url in settings.webhook_urls]
        repeat_s = settings.alertmanager_repeat_s
        self._sinks += [Alertmanager(url, http, store, repeat_s) for url in settings.alertmanager_urls]
        self._store, self._metrics, self._takeover_s = store, metrics, settings.delivery_takeover_s
        self._groups = {sink: store.groups(sink.name, self._takeover_s) for sink in self._sinks}

    async def join(self) -> None:
        """Before any row is taken, so that a new sink gets every event from now on."""
        for sink, groups in self._groups.items():
            for counter in (self._metrics.deliveries, self._metrics.delivery_failures, self._metrics.deliveries_lost):
                counter.labels(sink.name)
            for group in groups:
                await group.join()
            log.info("delivering", extra={"sink": sink.name})

    def chores(self) -> Iterator[Coroutine[Any, Any, None]]:
        for sink, groups in self._groups.items():
            yield every(1, partial(self._measure_lag, sink))
            for group in groups:
                yield every(0.5, partial(self._carry, sink, group))
            if isinstance(sink, Alertmanager):
                yield every(sink.repeat_s / 4, partial(self._repeat, sink))

    async def _carry(self, sink: Sink, group: Group) -> None:
        while True:
            held, lost = await group.take()
            if lost:
                self._metrics.deliveries_lost.labels(sink.name).inc(lost)
                log.error("events were trimmed before delivery", extra={"sink": sink.name, "events": lost})
            while held:
                position, event = held[0]
                if await self._deliver(sink, event, group, [position for position, _ in held]):
                    await group.acknowledge(position)
                held.pop(0)

    async def _deliver(self, sink: Sink, event: Event, group: Group, held: list[int]) -> bool:
        """Retry until it is taken. False leaves a rejected event pending, to be tried again after the takeover time."""
        pause_s = 0.25
        while True:
            try:
                await sink.deliver(event)
            except httpx.HTTPError as error:
                if self._failed(sink, error) in _ABOUT_THE_EVENT:
                    return False
                await group.hold(held)
                await asyncio.sleep(pause_s * random.uniform(0.7, 1))
                pause_s = min(2 * pause_s, self._takeover_s / 2)
            else:
                self._metrics.deliveries.labels(sink.name).inc()
                return True

    async def _repeat(self, sink: Alertmanager) -> None:
        if await self._store.leases.take_turn(sink.name, sink.repeat_s):
            try:
                await sink.repeat()
            except httpx.HTTPError as error:
                self._failed(sink, error)

    def _failed(self, sink: Sink, error: httpx.HTTPError) -> int | None:
        status = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else None
        self._metrics.delivery_failures.labels(sink.name).inc()
        log.warning("delivery failed", extra={"sink": sink.name, "cause": status or type(error).__name__})
        return status

    async def _measure_lag(self, sink: Sink) -> None:
        self._metrics.delivery_lag.labels(sink.name).set(sum([await group.lag() for group in self._groups[sink]]))
