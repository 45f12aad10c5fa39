"""Alertmanager's v2 API. It forgets an alert that isn't repeated, so open incidents are sent again on a timer."""

import time
from collections.abc import Iterable
from email.utils import parsedate_to_datetime
from typing import Any

import httpx
import msgspec
from msgspec.structs import replace

from diffusum.events import Event
from diffusum.service.delivery.sink import Sink
from diffusum.service.settings import Settings
from diffusum.service.store.opening import Store
from diffusum.service.streams.records import timestamp

# Alerts last this many repeats, so a missed repeat or a short outage resolves nothing.
_LIFETIME_REPEATS = 5
_STREAMS_A_REPEAT = 200
_ROUTE = "/api/v2/alerts"
_CLOCK_DOUBT_S = 1.0  # a Date header has whole seconds
_RESOLVED = -2 * _CLOCK_DOUBT_S  # only an end that is past by its own clock replaces a later one


class Alertmanager(Sink):
    def __init__(self, url: str, http: httpx.AsyncClient, store: Store, settings: Settings) -> None:
        super().__init__("alertmanager", url, http)
        self._store, self.repeat_s, self._hold_s = store, settings.alertmanager_repeat_s, settings.alertmanager_hold_s
        self._lifetime_s, self._ahead_s = _LIFETIME_REPEATS * self.repeat_s, 0.0

    async def deliver(self, event: Event, late: bool) -> None:
        """An alarm under `restart` has no `cleared`, and resolves when its lifetime ends.

        Alertmanager tells nobody of an alert that resolves within its `group_wait`. So an incident that was over
        before its alarm could be delivered is left to fire for a while, and then to lapse.
        """
        hold = f"{self.name}:{event.incident}"
        if event.type == "cleared":
            if not await self._store.leases.is_taken(hold):
                await self._send([event], _RESOLVED)
        elif late and event.id not in await self._open_incidents([event.stream]):
            await self._send([event], self._hold_s)
            await self._store.leases.take_turn(hold, self._hold_s)
        else:
            await self._send([event], self._lifetime_s)
            if await self._has_ended(event):  # its `cleared` may have come first, by another replica
                await self._send([event], _RESOLVED)

    async def repeat(self) -> None:
        after = ""
        while ids := await self._store.streams.page(after, _STREAMS_A_REPEAT, alerting=True):
            firing = await self._open_incidents(ids)
            await self._send(firing.values(), self._lifetime_s)
            # One that was cleared meanwhile has just been made to fire again.
            for incident in firing.keys() - (await self._open_incidents(ids)).keys():
                await self.deliver(replace(firing[incident], type="cleared"), late=False)
            after = ids[-1]

    async def _has_ended(self, event: Event) -> bool:
        record = await self._store.records.get(event.stream)
        if record is None:
            return True
        lasts = record.setup.on_alarm == "latch" or event.type == "silent"
        return lasts and all(opened.id != event.id for opened in record.setup.incidents)

    async def _open_incidents(self, ids: list[str]) -> dict[str, Event]:
        records, failures = await self._store.records.load(ids)
        if outage := next((problem for problem in failures.values() if problem.reason == "store_unavailable"), None):
            raise outage
        return {event.id: event for record in records.values() if record for event in record.setup.incidents}

    async def _send(self, events: Iterable[Event], lasting_s: float) -> None:
        """By Alertmanager's clock, which its answers show. If that proves to be another than was thought, once more."""
        alerts, base = list(map(_alert, events)), self._url.rstrip("/").removesuffix(_ROUTE)
        for _ in range(2 * bool(alerts)):
            now = time.time() + self._ahead_s
            period = {"startsAt": timestamp(now + min(lasting_s, 0)), "endsAt": timestamp(now + lasting_s)}
            headers = await self._post(base + _ROUTE, msgspec.json.encode([alert | period for alert in alerts]), {})
            try:
                ahead_s = parsedate_to_datetime(headers.get("date", "")).timestamp() + 0.5 - time.time()
            except ValueError:
                return
            if abs(ahead_s - self._ahead_s) <= _CLOCK_DOUBT_S:
                return
            self._ahead_s = ahead_s


def _alert(event: Event) -> dict[str, Any]:
    """An alarm and its `cleared` must have the same labels."""
    silent = event.change == "silent" and "-silent-" in event.incident
    page = {"generatorURL": event.url} if event.url else {}
    labels = {"stream": event.stream, "model": event.model, "change": event.change, "incident": event.incident}
    labels = {"alertname": "DiffusumSilence" if silent else "DiffusumChange"} | labels
    description = "\n".join(filter(None, [event.sentence, event.url]))
    annotations = {"summary": f"{event.stream}: {event.sentence}", "description": description}
    return {"labels": labels, "annotations": annotations, **page}
