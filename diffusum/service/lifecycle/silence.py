"""When a stream has fallen silent."""

from msgspec.structs import replace

from diffusum.alerts import description
from diffusum.events import Event
from diffusum.service.lifecycle.feedback import resumed_if_due
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.streams.jobs import CheckSilence
from diffusum.service.streams.records import Record, timestamp


def with_silence_watched(transaction: Transaction, stream: str, record: Record, after_s: float | None) -> Record:
    """A stream's own setting comes first."""
    if after_s is None or record.setup.silent_after_s is not None:
        return record
    transaction.deadlines[stream] = transaction.now
    return transaction.rewrite(stream, replace(record, setup=replace(record.setup, silent_after_s=after_s)))


def check_silence(transaction: Transaction, job: CheckSilence, record: Record | None) -> None:
    transaction.deadlines[job.stream] = None
    if record and (record := resumed_if_due(transaction, job.stream, record)).setup.paused:
        transaction.deadlines[job.stream] = record.setup.pause_ends
        return
    if record is None or record.setup.silent_after_s is None or record.setup.status == "silent":
        return
    due = job.uptime.after(record.active_at, record.setup.silent_after_s)
    if due > job.known_until:
        transaction.deadlines[job.stream] = due
        return
    identifier = f"{record.setup.generation}-silent-{1000 * transaction.now:.0f}"
    silence = Event(
        id=identifier,
        incident=identifier,
        type="silent",
        change="silent",
        features=[],
        stream=job.stream,
        model=record.setup.model,
        index=record.count,
        onset=record.count,
        time=timestamp(transaction.now),
        statistic=record.statistic,
        threshold=record.setup.threshold,
        onset_time=timestamp(record.last_seen or record.setup.created),
    )
    description.describe_silence(silence)
    transaction.emit(record, silence)
