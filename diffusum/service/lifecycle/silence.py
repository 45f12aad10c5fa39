"""When a stream has fallen silent."""

from diffusum.alerts import description
from diffusum.events import Event
from diffusum.service.lifecycle.feedback import resumed_if_due
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.streams.jobs import CheckSilence
from diffusum.service.streams.records import Record, timestamp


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
    identifier = f"{record.setup.generation}-silent-{1000 * txn.now:.0f}"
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
        time=timestamp(txn.now),
        statistic=record.statistic,
        threshold=record.setup.threshold,
        onset_time=timestamp(record.last_seen or record.setup.created),
    )
    description.describe_silence(silence)
    txn.emit(record, silence)
