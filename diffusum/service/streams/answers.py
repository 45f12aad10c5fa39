"""What an operator's answers do to a stream: a new normal, a false alarm, a pause."""

from msgspec.structs import replace

from diffusum import engine
from diffusum.detectors.packing import unpack
from diffusum.models.model import Model
from diffusum.service.problems import Problem
from diffusum.service.streams.draft import Draft
from diffusum.service.streams.excuses import MOST_EXCUSES
from diffusum.service.streams.jobs import Forgive, Pause
from diffusum.service.streams.life import caught_up, restart, with_state
from diffusum.service.streams.records import HeldAlarm, Record


def accept(draft: Draft, stream: str, record: Record, model: Model) -> Record:
    """What the stream does now becomes its normal."""
    if not record.count or not model.manifest.features:
        raise Problem("invalid", f"Stream {stream!r} has had no rows, so there is nothing to accept.")
    if record.setup.model_hash != model.manifest.content_hash:
        record = restart(draft, stream, record, model, "accepted")
    record = draft.end_incidents(caught_up(draft, stream, record, model), "alarm", "accepted")
    record = replace(record, setup=replace(record.setup, held=()))
    return with_state(
        draft, stream, record, model, *engine.accept(model, unpack([record.words], model.layout)[0], record.baseline)
    )


def forgive(draft: Draft, job: Forgive, record: Record | None) -> None:
    """An incident that is still open ends, and its stream is watched as if the alarm had been held back."""
    if record is None or not job.incident.startswith(record.setup.generation):
        return
    others = tuple(one for one in record.setup.excuses if one.alarm.id != job.incident)
    if (len(others) < len(record.setup.excuses)) == (job.excuse is not None):
        return
    held = record.setup.held
    for opened in (one for one in record.setup.incidents if job.excuse and one.id == job.incident):
        held = (*held, HeldAlarm(opened, (opened.id,)))
        record = draft.end_incident(record, opened, "false_alarm")
    excuses = (*others, job.excuse)[-MOST_EXCUSES:] if job.excuse else others
    draft.rewrite(job.stream, replace(record, setup=replace(record.setup, excuses=excuses, held=held)))


def pause(draft: Draft, job: Pause, record: Record, model: Model) -> Record:
    """Its incidents end, and its sums start afresh, so nothing from before the pause bears on the rows after."""
    stream = job.stream
    if not (job.for_s or record.setup.paused):
        return record
    if not record.setup.paused:
        record = restart(draft, stream, draft.end_incidents(record, "silent", "paused"), model, "paused")
        if record.baseline is not None:
            model.shape.break_run(learned := record.baseline.copy())
            record.learned = learned.tobytes()
    draft.deadlines[stream] = ends = draft.now + job.for_s
    return draft.rewrite(stream, replace(record, setup=replace(record.setup, paused=job.for_s > 0, pause_ends=ends)))


def resumed_if_due(draft: Draft, stream: str, record: Record) -> Record:
    if record.setup.paused and draft.now >= record.setup.pause_ends:
        return draft.rewrite(stream, replace(record, setup=replace(record.setup, paused=False)))
    return record
