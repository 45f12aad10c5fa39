"""How the configuration's sources are doing, as every replica sees it."""

from typing import Literal, NamedTuple

import msgspec

from diffusum.service.streams.uptime import Uptime

STREAM_PREFIX = "source:"
"""Of the stream that holds a source's incident. It has no rows, and exists only while the source is down."""
HANDOVER_S = 3.0
"""Any replica that has a source in its file takes it within this time of its being free."""

SourceStatus = Literal["starting", "up", "failing", "down", "removed"]


class Report(msgspec.Struct, frozen=True):
    """What the replica that runs a source last said of it. Times are by the store's clock."""

    kind: str
    url: str
    down_after_s: float
    replica: str
    failing_since: float | None = None
    cause: str | None = None
    working_since: float | None = None
    worked_at: float = 0.0
    """When it last passed on all that its Prometheus or its broker had."""
    rows: int = 0
    passed_over: int = 0
    last_passed_over: str | None = None
    lag_s: float | None = None
    is_removed: bool = False


class Lease(NamedTuple):
    holder: str
    renewed: float
    ends: float


class SourceHealth(NamedTuple):
    status: SourceStatus
    since: float | None
    cause: str | None
    worked_at: float


def health_of(report: Report, lease: Lease, uptime: Uptime, now: float) -> SourceHealth:
    """A source is `failing` until that has lasted for its `down_after`. The service's own outages don't count."""
    since, cause, patience_s = report.failing_since, report.cause, report.down_after_s
    if report.is_removed:
        return SourceHealth("removed", lease.ends, None, report.worked_at)
    if since is None and lease.ends <= now:
        since, cause, patience_s = lease.ends, "No replica runs it.", max(patience_s, 2 * HANDOVER_S)
    if since is None:
        return SourceHealth("up" if report.working_since else "starting", report.working_since, None, report.worked_at)
    return SourceHealth("down" if uptime.after(since, patience_s) <= now else "failing", since, cause, report.worked_at)
