"""Delivers events to each sink through consumer groups, so that replicas share the work and a crash loses none."""

import logging
from collections.abc import Coroutine, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import httpx

from diffusum.service.delivery.alertmanager import Alertmanager
from diffusum.service.delivery.sink import Sink
from diffusum.service.delivery.webhook import Webhook
from diffusum.service.delivery.worker import Channel, Worker
from diffusum.service.runtime.metrics import Metrics
from diffusum.service.runtime.timers import every
from diffusum.service.settings import Settings
from diffusum.service.store.groups import Group
from diffusum.service.store.opening import Store
from diffusum.service.store.rejected import Rejected

log = logging.getLogger(__name__)

_KINDS = ("webhook", "alertmanager")
_GONE_S = 10
_ABANDONED_S = 7 * 86_400


class Dispatcher:
    def __init__(self, settings: Settings, store: Store, http: httpx.AsyncClient, metrics: Metrics) -> None:
        secret = settings.webhook_secret.get_secret_value()
        sinks: list[Sink] = [Webhook(url, secret, http, settings.webhook_min_severity) for url in settings.webhook_urls]
        sinks += [Alertmanager(url, http, store, settings) for url in settings.alertmanager_urls]
        self._store, self._metrics, self._takeover_s = store, metrics, settings.delivery_takeover_s
        self._channels = {sink.name: Channel(sink, store, metrics, self._takeover_s) for sink in sinks}

    @property
    def rejected(self) -> list[Rejected]:
        return [channel.rejected for channel in self._channels.values()]

    async def join(self) -> None:
        """Before any row is taken. A new sink gets every event from now on, and what one that it replaces was owed."""
        former = await self._former_sinks()
        await self._store.sinks.absences(list(self._channels), former)
        for name, channel in self._channels.items():
            await channel.sink.prepare()
            for counter in (self._metrics.deliveries, self._metrics.delivery_failures, self._metrics.deliveries_lost):
                counter.labels(name)
            replaced = [other for other in former if other.partition("-")[0] == name.partition("-")[0]]
            is_new = [await group.join(replaced) for group in self._groups(name)]
            for other in replaced if any(is_new) else ():
                await self._store.sinks.set_successor(other, name)
                log.info("taking over a backlog", extra={"sink": name, "from": other})
            log.info("delivering", extra={"sink": name})

    def tasks(self) -> Iterator[Coroutine[Any, Any, None]]:
        yield every(1, self._update_lag)
        for name, channel in self._channels.items():
            yield every(min(self._takeover_s / 2, 1), channel.retry_rejected)
            yield from (Worker(channel, group).run() for group in self._groups(name))
            for interval_s, task in channel.sink.timers():
                yield every(interval_s, partial(channel.run_timer, task))

    def _groups(self, name: str) -> list[Group]:
        return self._store.groups(name, self._takeover_s)

    async def _former_sinks(self) -> list[str]:
        names = await self._groups("")[0].all_names()
        return [name for name in names if name not in self._channels and name.partition("-")[0] in _KINDS]

    async def _update_lag(self) -> None:
        """A sink that no replica has any more shows its lag until it has a successor, or for a week."""
        former = await self._former_sinks()
        absences = await self._store.sinks.absences(list(self._channels), former) if self._channels or former else []
        for name, (absent_s, successor) in zip(former, absences, strict=True):
            if absent_s > _GONE_S and (successor or absent_s > _ABANDONED_S):
                await self._retire(name, successor)
            else:
                await self._measure(name)
        for name in self._channels:
            await self._measure(name)

    async def _measure(self, name: str) -> None:
        lag = sum([await group.lag() for group in self._groups(name)])
        self._metrics.delivery_lag.labels(name).set(lag)
        self._metrics.deliveries_rejected.labels(name).set(await self._store.rejected(name).count())

    async def _retire(self, name: str, successor: str | None) -> None:
        rejected = self._store.rejected(name)
        for rejection in await rejected.all() if successor else ():
            rejection.sink, rejection.tries = successor or "", 0
            await self._store.rejected(rejection.sink).put(rejection, 0)
        await rejected.remove()
        for group in reversed(self._groups(name)):  # the first shard's is how it is found
            await group.destroy()
        await self._store.sinks.forget(name)
        for gauge in (self._metrics.delivery_lag, self._metrics.deliveries_rejected):
            with suppress(KeyError):
                gauge.remove(name)
        log.info("sink retired", extra={"sink": name, "heir": successor})
