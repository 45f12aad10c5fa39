"""The event, as `detect`, the Python API, the service and the client all present it."""

from datetime import date
from numbers import Integral, Real
from typing import Literal

import msgspec

OnAlarm = Literal["latch", "restart"]
Time = str | int | float


class Feature(msgspec.Struct, frozen=True):
    """One feature's part in an alarm. The shares of an event add up to 1."""

    name: str
    direction: Literal["up", "down", "wider", "narrower", "stuck", "related", "missing"]
    share: float


class Event(msgspec.Struct, kw_only=True):
    """An alarm, or its end. `index` and `onset` are 0-based row positions in the stream."""

    id: str
    cursor: str | None = None
    type: Literal["alarm", "cleared", "silent"]
    stream: str
    model: str
    index: int
    onset: int
    time: Time | None = None
    statistic: float
    threshold: float
    change: str
    features: list[Feature]
    incident: str
    """The same in an alarm and in the `cleared` that ends it: the alarm's id."""
    reason: str | None = None
    """Why an incident was cleared: recovered, adapted, accepted, reset, deleted, reconfigured or model_changed."""


def plain_time(moment: object) -> Time:
    """A date, or numpy's or pandas's kind of time or number, as JSON can carry it."""
    if isinstance(moment, date):
        return moment.isoformat()
    if isinstance(moment, Real):
        return int(moment) if isinstance(moment, Integral) else float(moment)
    return str(moment)


def cleared_id(incident: str) -> str:
    return f"{incident}-cleared"


def ending(opened: Event, reason: str, count: int, time: Time | None) -> Event:
    """The `cleared` for an incident that is ended from outside, when its stream has `count` rows."""
    index = max(count - 1, opened.index)
    changes = {"id": cleared_id(opened.id), "type": "cleared", "index": index, "statistic": 0.0}
    return msgspec.structs.replace(opened, reason=reason, time=time, **changes)


def describe_features(features: list[Feature]) -> str:
    return ", ".join(f"{feature.name} {feature.direction} {feature.share:.0%}" for feature in features)
