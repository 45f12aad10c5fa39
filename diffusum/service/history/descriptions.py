"""Completes a batch's events with their values and sentences, once the rows that came before it have been read."""

from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import quote

from diffusum.alerts import description
from diffusum.bundle.model import Model
from diffusum.events import Event, Time
from diffusum.service.history import entries
from diffusum.service.history.ring_buffer import Span
from diffusum.service.streams.records import timestamp

_LIVE_S = 1.0  # rows without times that came closer together than this were sent from a file


class UndescribedAlarm(NamedTuple):
    alarm: Event
    model: Model
    rows: Span


def describe_alarm(undescribed: UndescribedAlarm, found: Sequence[bytes], now: float) -> None:
    """`found` are the entries of its rows."""
    alarm, model, rows = undescribed
    recent, arrivals = entries.recent(found, len(rows.setup.features))
    is_live = now - arrivals[-min(description.rows_described(alarm), len(arrivals))] >= _LIVE_S
    times: list[Time | None] = [
        timestamp(at) if time is None and is_live else time for time, at in zip(recent.times, arrivals, strict=True)
    ]
    description.describe_alarm(alarm, recent._replace(times=times), model.manifest, model.preprocessor.clock)
    if alarm.onset_time is None and times[-1] is None:
        alarm.onset_time = timestamp(now)


def link(public_url: str, event: Event) -> str:
    return f"{public_url.rstrip('/')}/#/streams/{quote(event.stream, safe='')}/{quote(event.incident, safe='')}"
