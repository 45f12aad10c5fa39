"""What an operator's feedback does to a stream: a new normal, a false alarm, a fault, a pause."""

from msgspec.structs import replace

from diffusum.alerts.suppression import MOST_SUPPRESSIONS, HeldAlarm, engine_id
from diffusum.bundle.builtin import auto_model, is_auto, still_reporting
from diffusum.bundle.manifest import AUTO_HASH
from diffusum.bundle.model import Model
from diffusum.engine import pipeline
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.lifecycle.transitions import restart, with_features, with_state, without_held_alarms
from diffusum.service.problems import Problem
from diffusum.service.streams.jobs import MarkFault, Pause, Suppress
from diffusum.service.streams.records import Record


def accept(txn: Transaction, stream: str, record: Record, model: Model) -> Record:
    """What the stream does now becomes its normal. Under the built-in model, that may be to lack a feature."""
    if not record.count or not model.manifest.features:
        raise Problem("invalid", f"Stream {stream!r} has had no rows, so there is nothing to accept.")
    if record.setup.model_hash != model.manifest.content_hash:
        record = restart(txn, stream, record, model, "accepted")
    features = still_reporting(record.setup.features, record.setup.incidents)
    record = txn.end_incidents(record, "alarm", "accepted")
    record = replace(record, setup=without_held_alarms(record.setup))
    record = with_state(txn, stream, record, model, pipeline.accept(model, txn.state(stream)))
    if is_auto(model) and features != record.setup.features:
        return with_features(txn, stream, record, auto_model(features, record.setup.timezone))
    return record


def mark_fault(txn: Transaction, job: MarkFault, record: Record | None) -> None:
    """The stream learns nothing from that incident, and unlearns what it has."""
    stream, (generation, _, index) = job.stream, engine_id(job.alarm).partition("-")
    if record is None or generation != record.setup.generation or not index.isdecimal():
        return  # of an earlier stream of this name, or about missing values or a context
    if record.setup.model_hash != AUTO_HASH and record.setup.model not in txn.models.loaded:
        return
    model = txn.models.of(record.setup)
    if not model.rule.self_calibrating:
        return
    if record.setup.model_hash != model.manifest.content_hash:
        record = restart(txn, stream, record, model, "model_changed")
    pipeline.mark_fault(model, state := txn.state(stream), int(index))
    with_state(txn, stream, record, model, state)


def suppress_like(txn: Transaction, job: Suppress, record: Record | None) -> None:
    """An incident that is still open ends, and its stream is watched as if the alarm had been held back."""
    if record is None or not job.incident.startswith(record.setup.generation):
        return
    others = tuple(one for one in record.setup.suppressions if one.alarm.id != job.incident)
    if (len(others) < len(record.setup.suppressions)) == (job.suppression is not None):
        return
    held = record.setup.held
    for opened in (one for one in record.setup.incidents if job.suppression and one.id == job.incident):
        held = (*held, HeldAlarm(opened, (opened.id,)))
        record = txn.end_incident(record, opened, "false_alarm")
    suppressions = (*others, job.suppression)[-MOST_SUPPRESSIONS:] if job.suppression else others
    txn.rewrite(job.stream, replace(record, setup=replace(record.setup, suppressions=suppressions, held=held)))


def pause(txn: Transaction, job: Pause, record: Record, model: Model) -> Record:
    """Its incidents end, and its sums start afresh, so nothing from before the pause bears on the rows after."""
    stream = job.stream
    if not (job.for_s or record.setup.paused):
        return record
    if not record.setup.paused:
        record = restart(txn, stream, txn.end_incidents(record, "silent", "paused"), model, "paused")
        if (learned := txn.state(stream).learned) is not None:
            model.shape.break_run(learned)
    txn.deadlines[stream] = ends = txn.now + job.for_s
    return txn.rewrite(stream, replace(record, setup=replace(record.setup, paused=job.for_s > 0, pause_ends=ends)))


def resumed_if_due(txn: Transaction, stream: str, record: Record) -> Record:
    if record.setup.paused and txn.now >= record.setup.pause_ends:
        return txn.rewrite(stream, replace(record, setup=replace(record.setup, paused=False)))
    return record
