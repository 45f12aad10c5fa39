"""Alertmanager's v2 API. It forgets an alert that isn't repeated, so open incidents are sent again on a timer."""

import time
from collections.abc import Iterable
from typing import Any

import httpx
import msgspec

from diffusum.events import Event, describe_features
from diffusum.service.runtime.delivery.sink import Sink
from diffusum.service.store.opening import Store
from diffusum.service.streams.records import timestamp

# Alerts last this many repeats, so a missed repeat or a short outage resolves nothing.
_LIFETIME_REPEATS = 5
_STREAMS_A_REPEAT = 200


class Alertmanager(Sink):
    def __init__(self, url: str, http: httpx.AsyncClient, store: Store, repeat_s: float) -> None:
        super().__init__("alertmanager", url, http)
        self._store, self.repeat_s = store, repeat_s

    async def deliver(self, event: Event) -> None:
        """An alarm under `restart` has no `cleared`, and resolves when its lifetime ends."""
        await self._send([event], resolved=event.type == "cleared")

    async def repeat(self) -> None:
        after = ""
        while ids := await self._store.streams.page(after, _STREAMS_A_REPEAT, alerting=True):
            firing = await self._open_incidents(ids)
            await self._send(firing.values(), resolved=False)
            # One that was cleared meanwhile has just been made to fire again.
            still_open = await self._open_incidents(ids)
            await self._send((event for key, event in firing.items() if key not in still_open), resolved=True)
            after = ids[-1]

    async def _open_incidents(self, ids: list[str]) -> dict[str, Event]:
        records, failures = await self._store.records.load(ids)
        if outage := next((problem for problem in failures.values() if problem.reason == "store_unavailable"), None):
            raise outage
        return {event.id: event for record in records.values() if record for event in record.setup.incidents}

    async def _send(self, events: Iterable[Event], resolved: bool) -> None:
        now = time.time()
        period = {
            "startsAt": timestamp(now),
            "endsAt": timestamp(now + (not resolved) * _LIFETIME_REPEATS * self.repeat_s),
        }
        if alerts := [_alert(event) | period for event in events]:
            await self._post(
                f"{self._url.rstrip('/').removesuffix('/api/v2/alerts')}/api/v2/alerts", msgspec.json.encode(alerts), {}
            )


def _alert(event: Event) -> dict[str, Any]:
    """An alarm and its `cleared` must have the same labels."""
    silent = event.change == "silent" and "-silent-" in event.incident
    since = f"no rows after row {event.onset}" if silent else f"{event.change} since row {event.onset}"
    return {
        "labels": {
            "alertname": "DiffusumSilence" if silent else "DiffusumChange",
            "stream": event.stream,
            "model": event.model,
            "change": event.change,
            "incident": event.incident,
        },
        "annotations": {
            "summary": f"{event.stream}: {since}",
            "description": describe_features(event.features) or since,
        },
    }
