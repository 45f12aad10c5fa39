"""When a stream has fallen silent."""

from msgspec.structs import replace

from diffusum import telling
from diffusum.events import Event
from diffusum.service.streams.answers import resumed_if_due
from diffusum.service.streams.draft import Draft
from diffusum.service.streams.jobs import CheckSilence
from diffusum.service.streams.records import Record, timestamp


def with_silence_watched(draft: Draft, stream: str, record: Record, after_s: float | None) -> Record:
    """A stream's own setting comes first."""
    if after_s is None or record.setup.silent_after_s is not None:
        return record
    draft.deadlines[stream] = draft.now
    return draft.rewrite(stream, replace(record, setup=replace(record.setup, silent_after_s=after_s)))


def check_silence(draft: Draft, job: CheckSilence, record: Record | None) -> None:
    draft.deadlines[job.stream] = None
    if record and (record := resumed_if_due(draft, job.stream, record)).setup.paused:
        draft.deadlines[job.stream] = record.setup.pause_ends
        return
    if record is None or record.setup.silent_after_s is None or record.setup.status == "silent":
        return
    due = job.listening.after(record.active_at, record.setup.silent_after_s)
    if due > job.known_until:
        draft.deadlines[job.stream] = due
        return
    identifier = f"{record.setup.generation}-silent-{1000 * draft.now:.0f}"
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
        time=timestamp(draft.now),
        statistic=record.statistic,
        threshold=record.setup.threshold,
        onset_time=timestamp(record.last_seen or record.setup.created),
    )
    telling.tell_silence(silence)
    draft.emit(record, silence)
