"""When a stream has fallen silent, and when the cause is that its source is down."""

from diffusum.alerts import description
from diffusum.events import Event, Severity
from diffusum.service.lifecycle.feedback import resumed_if_due
from diffusum.service.lifecycle.settings import configure, new_setup
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.lifecycle.transitions import delete
from diffusum.service.streams.jobs import CheckSilence, Configure, NoteSource, Observe
from diffusum.service.streams.records import Record, timestamp
from diffusum.service.streams.sources import STREAM_PREFIX, SourceHealth
from diffusum.service.streams.views import StreamOptions

_ASK_AGAIN_S = 1
_LONGEST_CATCH_UP_S = 300
# As its own settings these win over a watch's, an edit of which would otherwise end a source's incident.
_FOR_A_SOURCE = StreamOptions(model="auto", silent_after_s=1e9)


def check_silence(txn: Transaction, job: CheckSilence, record: Record | None) -> None:
    txn.deadlines[job.stream] = None
    if record and (record := resumed_if_due(txn, job.stream, record)).setup.paused:
        txn.deadlines[job.stream] = record.setup.pause_ends
        return
    if record is None or record.setup.silent_after_s is None or record.setup.silent:
        return
    due = job.uptime.after(record.active_at, record.setup.silent_after_s)
    if due > job.known_until:
        txn.deadlines[job.stream] = due
        return
    source = job.sources.get(record.setup.source or "")
    if not (severity := _severity(source, record, due, job.known_until)):
        txn.deadlines[job.stream] = txn.now + _ASK_AGAIN_S
        return
    silence = _silence(txn, job.stream, record, record.last_seen or record.setup.created, severity)
    description.describe_silence(silence)
    if source and severity == "warning":
        silence.summary += (
            f"; its source {record.setup.source} {'is down' if source.status == 'down' else 'was removed'}"
        )
    txn.emit(record, silence)


def _severity(source: SourceHealth | None, record: Record, due: float, now: float) -> Severity | None:
    """None while it is not yet known whether the stream or its source is at fault."""
    if source is None:
        return "critical"
    if source.status == "down":
        return "warning"
    if source.status == "removed":  # another sender may have taken the stream over
        return "warning" if record.last_seen <= (source.since or 0) else "critical"
    # A source that has just come back gets time to bring rows. That is bounded, since it may keep coming back.
    allowance_s = min(record.setup.silent_after_s or 0, _LONGEST_CATCH_UP_S)
    caught_up = min(source.since or 0, due + _LONGEST_CATCH_UP_S) + allowance_s
    return "critical" if source.status == "up" and source.worked_at >= due and now >= caught_up else None


def holds_a_source(stream: str, record: Record) -> bool:
    return stream.startswith(STREAM_PREFIX) and not record.count


def note_source(txn: Transaction, job: NoteSource, record: Record | None) -> None:
    stream, health, name = job.stream, job.health, job.stream.removeprefix(STREAM_PREFIX)
    if health.status != "down":
        if record and holds_a_source(stream, record):
            delete(
                txn, stream, txn.end_incidents(record, "silent", "recovered" if health.status == "up" else "deleted")
            )
        return
    if record is None:
        setup = new_setup(txn, stream, Observe(stream, [], 0, labels={"source": name}))
        record = configure(txn, Configure(stream, _FOR_A_SOURCE), Record(setup))
    record = resumed_if_due(txn, stream, record)
    if not (record.setup.silent or record.setup.paused):
        silence = _silence(txn, stream, record, health.since or txn.now, "critical")
        silence.summary = f"{stream}: the source {name} is down: {(health.cause or '').rstrip('.')}"
        txn.emit(record, silence)


def _silence(txn: Transaction, stream: str, record: Record, since: float, severity: Severity) -> Event:
    identifier = f"{record.setup.generation}-silent-{1000 * txn.now:.0f}"
    return Event(
        id=identifier,
        incident=identifier,
        type="silent",
        change="silent",
        features=[],
        stream=stream,
        model=record.setup.model,
        index=record.count,
        onset=record.count,
        time=timestamp(txn.now),
        statistic=record.statistic,
        threshold=record.setup.threshold,
        onset_time=timestamp(since),
        severity=severity,
    )
