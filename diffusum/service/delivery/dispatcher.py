"""Carries events to each sink through consumer groups, so that replicas share the work and a crash loses none."""

import logging
from collections.abc import Coroutine, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import httpx

from diffusum.service.delivery.alertmanager import Alertmanager
from diffusum.service.delivery.sink import Sink
from diffusum.service.delivery.webhook import Webhook
from diffusum.service.delivery.worker import Route, Worker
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
        sinks: list[Sink] = [Webhook(url, secret, http) for url in settings.webhook_urls]
        sinks += [Alertmanager(url, http, store, settings) for url in settings.alertmanager_urls]
        self._store, self._metrics, self._takeover_s = store, metrics, settings.delivery_takeover_s
        self._routes = {sink.name: Route(sink, store, metrics, self._takeover_s) for sink in sinks}

    @property
    def rejected(self) -> list[Rejected]:
        return [route.rejected for route in self._routes.values()]

    async def join(self) -> None:
        """Before any row is taken. A new sink gets every event from now on, and what one that it replaces was owed."""
        former = await self._former_sinks()
        await self._store.sinks.absences(list(self._routes), former)
        for name in self._routes:
            for counter in (self._metrics.deliveries, self._metrics.delivery_failures, self._metrics.deliveries_lost):
                counter.labels(name)
            replaced = [other for other in former if other.partition("-")[0] == name.partition("-")[0]]
            is_new = [await group.join(replaced) for group in self._groups(name)]
            for other in replaced if any(is_new) else ():
                await self._store.sinks.bequeath(other, name)
                log.info("taking over a backlog", extra={"sink": name, "from": other})
            log.info("delivering", extra={"sink": name})

    def chores(self) -> Iterator[Coroutine[Any, Any, None]]:
        yield every(1, self._keep_accounts)
        for name, route in self._routes.items():
            yield every(min(self._takeover_s / 2, 1), route.retry_rejected)
            yield from (Worker(route, group, self._store).run() for group in self._groups(name))
            if isinstance(route.sink, Alertmanager):
                yield every(route.sink.repeat_s / 4, partial(self._repeat, route, route.sink))

    def _groups(self, name: str) -> list[Group]:
        return self._store.groups(name, self._takeover_s)

    async def _former_sinks(self) -> list[str]:
        names = await self._groups("")[0].all_names()
        return [name for name in names if name not in self._routes and name.partition("-")[0] in _KINDS]

    async def _repeat(self, route: Route, sink: Alertmanager) -> None:
        if await self._store.leases.take_turn(sink.name, sink.repeat_s):
            try:
                await sink.repeat()
            except httpx.HTTPError as error:
                route.failed(error)

    async def _keep_accounts(self) -> None:
        """A sink that no replica has any more shows its lag until it has an heir, or for a week."""
        former = await self._former_sinks()
        absences = await self._store.sinks.absences(list(self._routes), former) if self._routes or former else []
        for name, (absent_s, heir) in zip(former, absences, strict=True):
            if absent_s > _GONE_S and (heir or absent_s > _ABANDONED_S):
                await self._retire(name, heir)
            else:
                await self._measure(name)
        for name in self._routes:
            await self._measure(name)

    async def _measure(self, name: str) -> None:
        lag = sum([await group.lag() for group in self._groups(name)])
        self._metrics.delivery_lag.labels(name).set(lag)
        self._metrics.deliveries_rejected.labels(name).set(await self._store.rejected(name).count())

    async def _retire(self, name: str, heir: str | None) -> None:
        rejected = self._store.rejected(name)
        for rejection in await rejected.all() if heir else ():
            rejection.sink, rejection.tries = heir or "", 0
            await self._store.rejected(rejection.sink).put(rejection, 0)
        await rejected.remove()
        for group in reversed(self._groups(name)):  # the first shard's is how it is found
            await group.destroy()
        await self._store.sinks.forget(name)
        for gauge in (self._metrics.delivery_lag, self._metrics.deliveries_rejected):
            with suppress(KeyError):
                gauge.remove(name)
        log.info("sink retired", extra={"sink": name, "heir": heir})
