"""The event, as `detect`, the Python API, the service and the client all present it."""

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
    """Why an incident was cleared: recovered, reset, deleted, reconfigured or model_changed."""


def cleared_id(incident: str) -> str:
    return f"{incident}-cleared"


def describe_features(features: list[Feature]) -> str:
    return ", ".join(f"{feature.name} {feature.direction} {feature.share:.0%}" for feature in features)
