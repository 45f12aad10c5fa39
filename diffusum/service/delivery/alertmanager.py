"""Alertmanager's v2 API. Three of its rules shape this sink:

- It forgets an alert that isn't repeated, so open incidents are sent again on a timer.
- It tells nobody of an alert that resolves within `group_wait`, so each alert is held firing for a while.
- A notification has each alert's latest annotations, so a watch's alerts are sent again when their number changes.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping, Set
from email.utils import parsedate_to_datetime

import httpx
import msgspec
from msgspec.structs import replace

from diffusum.events import Event
from diffusum.service.delivery.alerts import Extent, alert_of
from diffusum.service.delivery.census import Census
from diffusum.service.delivery.sink import Sink
from diffusum.service.settings import Settings
from diffusum.service.store.holds import alert_id
from diffusum.service.store.opening import Store
from diffusum.service.streams.records import Record, timestamp

# Alerts last this many repeats, so a missed repeat or a short outage resolves nothing.
_LIFETIME_REPEATS = 5
_ROUTE = "/api/v2/alerts"
_CLOCK_DOUBT_S = 1.0  # a Date header has whole seconds
_RESOLVED = -2 * _CLOCK_DOUBT_S  # only an end that is past by its own clock replaces a later one
_TICK_S = 0.5
_LONGEST_REST_S = 30


class Alertmanager(Sink):
    def __init__(self, url: str, http: httpx.AsyncClient, store: Store, settings: Settings) -> None:
        super().__init__("alertmanager", url, http, settings.alertmanager_min_severity)
        self._store, self._holds = store, store.holds(self.name)
        self._census = Census(store, self._holds)
        self._repeat_s, self._hold_s = settings.alertmanager_repeat_s, settings.alertmanager_hold_s
        self._lifetime_s = _LIFETIME_REPEATS * self._repeat_s
        self._ahead_s = self._severities_since = 0.0
        self._changed: set[str] = set()
        """The watches whose alerts may show a count that is out of date."""

    async def prepare(self) -> None:
        self._severities_since = await self._store.sinks.severities_since()

    def timers(self) -> list[tuple[float, Callable[[], Awaitable[None]]]]:
        return [(self._repeat_s / 4, self._repeat), (_TICK_S, self._release), (_TICK_S, self._recount)]

    async def deliver(self, event: Event) -> None:
        """An alarm under `restart` has no `cleared`, and resolves when its lifetime ends."""
        if event.type == "cleared":
            await self._resolve([event])
        else:
            await self._fire(event)
        if event.watch:
            self._changed.add(event.watch)

    async def _fire(self, event: Event) -> None:
        """If its `cleared` came first, by another replica, the end of the hold resolves it."""
        await self._holds.put(event, self._hold_s)
        alerts = [(event, max(self._lifetime_s, self._hold_s))]
        if event.reason == "escalated" and self.takes(warning := replace(event, severity="warning")):
            await self._holds.cancel(warning)
            alerts.append((warning, _RESOLVED))
        try:
            await self._send(alerts, await self._census.estimate() if event.watch else {})
        except httpx.HTTPError:
            await self._holds.cancel(event)  # a retry holds it anew
            raise

    async def _resolve(self, events: Iterable[Event]) -> None:
        """`_release` sees to those that are held."""
        await self._send([(event, _RESOLVED) for event in events if not await self._holds.is_held(event)], {})

    async def _release(self) -> None:
        """Resolve the alerts whose incidents ended during their hold."""
        if (due := await self._holds.due()) and await self._store.leases.take_turn(f"{self.name}:holds", _TICK_S):
            while due:
                ended = await self._ended([event for event, left_s in due if -left_s < self._lifetime_s])  # or lapsed
                await self._resolve(ended)
                await self._holds.release(due)
                self._changed.update(event.watch for event in ended if event.watch)
                due = await self._holds.due()

    async def _ended(self, events: list[Event]) -> list[Event]:
        records = await self._census.records(list({event.stream for event in events}))
        return [event for event in events if _has_ended(event, records.get(event.stream))]

    async def _repeat(self) -> None:
        if await self._store.leases.take_turn(self.name, self._repeat_s):
            await self._send_again(None)

    async def _recount(self) -> None:
        if not self._changed:
            return
        started, watches, self._changed = time.monotonic(), self._changed, set()
        try:
            await self._send_again(watches)
        except BaseException:
            self._changed |= watches
            raise
        await asyncio.sleep(min(5 * (time.monotonic() - started), _LONGEST_REST_S))  # a storm has other work to do

    async def _send_again(self, watches: Set[str] | None) -> None:
        """Those watches' alerts, or all."""

        def is_wanted(event: Event) -> bool:
            return self.takes(event) and (watches is None or event.watch in watches)

        extents = await self._census.count()
        async for ids in self._census.alerting():
            if firing := {key: one for key, one in (await self._census.open_alerts(ids)).items() if is_wanted(one)}:
                await self._send([(event, self._lifetime_s) for event in firing.values()], extents)
                # One that was cleared or escalated meanwhile has just been made to fire again.
                await self._resolve(firing[key] for key in firing.keys() - await self._census.open_alerts(ids))
        # These go last, since an escalation has a later sentence than its open incident does.
        async for holds in self._holds.pages():
            held = [hold for hold in holds if is_wanted(hold.event)]
            await self._send(held, extents)
            await self._resolve(await self._ended([event for event, _ in held if event.severity == "warning"]))
        if extents:  # this may have overwritten a later count, from another replica
            later = await self._census.count()
            self._changed.update(watch for watch in later if later[watch] != extents.get(watch))

    async def _send(self, alerts: Iterable[tuple[Event, float]], extents: Mapping[str, Extent]) -> None:
        """Each with how long it lasts, by Alertmanager's clock. If its answer shows that to be another, once more."""
        timed = [(alert_of(one, extents.get(one.watch or ""), self._severities_since), s) for one, s in alerts]
        for _ in range(2 * bool(timed)):
            now = time.time() + self._ahead_s
            body = [
                alert | {"startsAt": timestamp(now + min(lasting_s, 0)), "endsAt": timestamp(now + lasting_s)}
                for alert, lasting_s in timed
            ]
            headers = await self._post(
                self._url.rstrip("/").removesuffix(_ROUTE) + _ROUTE, msgspec.json.encode(body), {}
            )
            try:
                ahead_s = parsedate_to_datetime(headers.get("date", "")).timestamp() + 0.5 - time.time()
            except ValueError:
                return
            if abs(ahead_s - self._ahead_s) <= _CLOCK_DOUBT_S:
                return
            self._ahead_s = ahead_s


def _has_ended(event: Event, record: Record | None) -> bool:
    if record is None:
        return True
    lasts = record.setup.on_alarm == "latch" or event.type == "silent"
    return lasts and alert_id(event) not in map(alert_id, record.setup.incidents)
