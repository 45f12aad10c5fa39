"""The event, as `detect`, the Python API, the service and the client all present it."""

from datetime import date
from numbers import Integral, Real
from typing import Literal, cast

import msgspec

OnAlarm = Literal["latch", "restart"]
Severity = Literal["critical", "warning"]
Time = str | int | float
LIMITS = ("above_max", "below_min")
BUILT_IN_CHANGES = ("shift", "spread", "stuck", "correlation", "missing", "mix", "new_value", "context", "silent")


class Feature(msgspec.Struct, frozen=True):
    """One feature's part in an alarm. The shares of an event add up to 1.

    `value` is its mean from the onset to the alarm, `expected` what that should have been, and `spread` the standard
    deviation of one row. A counter's are of its rise in a row. They are null where they have no sense.
    """

    name: str
    direction: Literal["up", "down", "wider", "narrower", "stuck", "related", "missing"]
    share: float
    value: float | None = None
    expected: float | None = None
    spread: float | None = None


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
    """Why an incident was cleared: recovered, adapted, or what an operator did, such as accepted or reset.

    An alarm has the reason `escalated` if it raises an open `warning` again as `critical`.
    """
    onset_time: Time | None = None
    summary: str = ""
    """What happened, in one sentence that begins with the stream."""
    url: str | None = None
    """The incident's page, if the service knows its public URL."""
    severity: Severity = "critical"
    """A `cleared` has the highest that its incident reached."""
    labels: dict[str, str] = {}
    """The stream's and its watch's, as they were when the incident began."""
    watch: str | None = None
    feature: str | None = None
    """The incident's leading feature."""

    @property
    def sentence(self) -> str:
        """The summary without its stream. An event from an earlier version has none, and gets the bare facts."""
        bare = f"{self.change}, {self.reason or f'since row {self.onset}'}; {describe_features(self.features)}"
        return self.summary.removeprefix(f"{self.stream}: ") or bare.rstrip("; ")


def plain_time(moment: object) -> Time:
    """A date, or numpy's or pandas's kind of time or number, as JSON can carry it."""
    if type(moment) in (int, float, str):  # far quicker to test for than the abstract types
        return cast(Time, moment)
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
    changes = {"id": cleared_id(opened.id), "type": "cleared", "index": index, "statistic": 0.0, "cursor": None}
    return msgspec.structs.replace(opened, reason=reason, time=time, **changes)


def describe_features(features: list[Feature]) -> str:
    return ", ".join(f"{feature.name} {feature.direction}" for feature in features)
