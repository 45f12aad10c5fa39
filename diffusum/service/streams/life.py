"""The rules of a stream's life: how it begins, takes settings, changes models, falls silent and ends."""

import random
import secrets
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from diffusum import engine, telling
from diffusum.arrays import Floats
from diffusum.baselines.learned import LEARNING, reordered
from diffusum.detectors import state as word
from diffusum.detectors.cusum import Segments
from diffusum.detectors.packing import pack, unpack
from diffusum.events import Event, OnAlarm
from diffusum.models.model import Model
from diffusum.service.problems import Problem
from diffusum.service.streams.draft import Draft
from diffusum.service.streams.entries import table_of
from diffusum.service.streams.excuses import MOST_EXCUSES
from diffusum.service.streams.jobs import CheckSilence, Configure, Delete, Forgive, Order, Pause, Reset
from diffusum.service.streams.keeping import Copy
from diffusum.service.streams.records import NEVER, HeldAlarm, Record, Setup, timestamp
from diffusum.service.streams.views import StreamState


def manage(draft: Draft, job: Order) -> StreamState | None:
    stream, record = job.stream, draft.current(job.stream)
    if isinstance(job, Configure):
        return _configure(draft, job, record).view(stream)
    if isinstance(job, CheckSilence):
        _check_silence(draft, job, record)
        return None
    if isinstance(job, Forgive):
        _forgive(draft, job, record)
        return None
    if record is None:
        raise unknown_stream(stream)
    if isinstance(job, Delete):
        if job.idle_since is None or record.active_at <= job.idle_since:
            _delete(draft, stream, record)
        return None
    model = draft.models.named(record.setup.model, record.setup.features)[1]
    if isinstance(job, Pause):
        return _pause(draft, job, record, model).view(stream)
    if isinstance(job, Reset):
        return restart(draft, stream, record, model, "reset").view(stream)
    return _accept(draft, stream, record, model).view(stream)


def start(
    draft: Draft, stream: str, name: str, model: Model, arl: float | None, on_alarm: OnAlarm, reason: str
) -> Record:
    """Give a stream fresh sums under a model. One that exists keeps its count, and what it has learned."""
    manifest, old = model.manifest, draft.current(stream)
    if old is None:
        old = Record(
            Setup(secrets.token_hex(8), draft.now, name, "", "", 0, 0, False), 0, 0.0, 0, False, 0.0, NEVER, 0, 0, 0
        )
    elif old.setup.model_hash != manifest.content_hash:
        draft.moved.append((stream, name))
    old.leave_seat()
    old = draft.end_incidents(old, "alarm", reason)
    state, learned = model.fresh_state(arl, on_alarm, old.count), _learned(stream, old, model)
    state[word.MISSING_CELLS] = old.missing
    setup = replace(
        old.setup,
        model=name,
        model_hash=manifest.content_hash,
        model_created=manifest.created,
        model_since=old.setup.model_since if old.setup.model_hash == manifest.content_hash else old.count,
        arl=manifest.calibration.arl if arl is None else arl,
        arl_chosen=arl is not None,
        threshold=float(state[word.THRESHOLD]),
        on_alarm=on_alarm,
        held=(),
    )
    return with_ring(draft, stream, _with_state(draft, stream, replace(old, setup=setup), model, state, learned), model)


def restart(draft: Draft, stream: str, record: Record, model: Model, reason: str) -> Record:
    setup = record.setup
    check_version(draft, setup, model)
    return start(draft, stream, setup.model, model, setup.arl if setup.arl_chosen else None, setup.on_alarm, reason)


def check_version(draft: Draft, setup: Setup, model: Model) -> None:
    """A stream moves to a newer model at once, but back only when no replica has the newer: it can't flap."""
    manifest = model.manifest
    newer = (setup.model_created, setup.model_hash) > (manifest.created, manifest.content_hash)
    served = f"{setup.model}/{setup.model_hash}" in draft.live_versions
    if newer and served and setup.model_hash != manifest.content_hash:
        raise Problem(
            "newer_model", f"This stream is on a newer version of {setup.model!r} than this replica has; retry."
        )


def with_ring(draft: Draft, stream: str, record: Record, model: Model) -> Record:
    """The stream, with a ring for this model's rows and of the size that is now wanted. Another is given up."""
    features, size = tuple(model.manifest.features), draft.keeping.recent_rows
    if (record.setup.features, record.setup.ring) == (features, size):
        return record
    record = _caught_up(draft, stream, record, model)
    _give_up_ring(draft, stream, record)
    ring = {"ring": size, "ring_tag": random.getrandbits(63), "ring_since": record.count, "recordings": ()}
    return draft.rewrite(stream, replace(record, setup=replace(record.setup, features=features, **ring)))


def _give_up_ring(draft: Draft, stream: str, record: Record) -> None:
    setup = record.setup
    draft.copies += [
        Copy(stream, one.incident, setup, range(one.next, record.count), (), not one.begun) for one in setup.recordings
    ]
    draft.purges.append((stream, setup))


def _with_state(
    draft: Draft, stream: str, record: Record, model: Model, state: Floats, learned: Floats | None
) -> Record:
    setup = replace(record.setup, learned_features=() if learned is None else model.learned_features)
    # The built-in model has no features until a first row comes, and is learning while it waits.
    learning = not model.manifest.features if learned is None else bool(learned[LEARNING])
    words, baseline = pack(state[None], model.layout)[0], b"" if learned is None else learned.tobytes()
    shown = {"statistic": float(state[word.STATISTIC]), "learning": learning}
    return draft.rewrite(stream, replace(record, setup=setup, words=words, learned=baseline, behind=(), **shown))


def _caught_up(draft: Draft, stream: str, record: Record, model: Model) -> Record:
    """With the rows since its checkpoint taken in. They raised no event, or there would have been a checkpoint."""
    record.leave_seat()
    if not record.behind:
        return record
    state, learned = (
        unpack([record.words], model.layout)[0],
        None if record.baseline is None else record.baseline.copy(),
    )
    _replay(model, state, learned, record.behind, record.setup.features)
    return _with_state(draft, stream, record, model, state, learned)


def _replay(
    model: Model, state: Floats, learned: Floats | None, entries: Sequence[bytes], features: Sequence[str]
) -> None:
    table = table_of(entries, len(features))
    rows = table["x"][:, [features.index(name) for name in model.manifest.features]]
    streams = engine.Streams(state[None], None if learned is None else learned[None])
    engine.advance(
        model, streams, engine.Rows(np.ascontiguousarray(rows), table["seconds"].copy()), Segments.whole(len(rows))
    )


def _learned(stream: str, old: Record, model: Model) -> Floats | None:
    """What a stream knows under a model. Its old one may be gone, so its last rows are replayed under this."""
    setup, wanted = old.setup, model.learned_features
    if not wanted:
        return None
    if old.baseline is None or set(setup.learned_features) != set(wanted):
        return model.carried(stream, None, False)
    baseline, same_model = (
        reordered(old.baseline, list(map(setup.learned_features.index, wanted))),
        setup.model_hash == model.manifest.content_hash,
    )
    learned = model.carried(stream, baseline, same_model)
    if learned is not None and old.behind and set(model.manifest.features) <= set(setup.features):
        state = (
            unpack([old.words], model.layout)[0] if same_model else model.fresh_state(count=old.count - len(old.behind))
        )
        _replay(model, state, learned, old.behind, setup.features)
    return learned


def _accept(draft: Draft, stream: str, record: Record, model: Model) -> Record:
    """What the stream does now becomes its normal."""
    if not record.count or not model.manifest.features:
        raise Problem("invalid", f"Stream {stream!r} has had no rows, so there is nothing to accept.")
    if record.setup.model_hash != model.manifest.content_hash:
        record = restart(draft, stream, record, model, "accepted")
    record = draft.end_incidents(_caught_up(draft, stream, record, model), "alarm", "accepted")
    record = replace(record, setup=replace(record.setup, held=()))
    return _with_state(
        draft, stream, record, model, *engine.accept(model, unpack([record.words], model.layout)[0], record.baseline)
    )


def _pause(draft: Draft, job: Pause, record: Record, model: Model) -> Record:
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


def with_silence_watched(draft: Draft, stream: str, record: Record, after_s: float | None) -> Record:
    """A stream's own setting comes first."""
    if after_s is None or record.setup.silent_after_s is not None:
        return record
    draft.deadlines[stream] = draft.now
    return draft.rewrite(stream, replace(record, setup=replace(record.setup, silent_after_s=after_s)))


def resumed_if_due(draft: Draft, stream: str, record: Record) -> Record:
    if record.setup.paused and draft.now >= record.setup.pause_ends:
        return draft.rewrite(stream, replace(record, setup=replace(record.setup, paused=False)))
    return record


def _forgive(draft: Draft, job: Forgive, record: Record | None) -> None:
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


def _delete(draft: Draft, stream: str, record: Record) -> None:
    for kind in ("alarm", "silent"):
        record = draft.end_incidents(record, kind, "deleted")
    _give_up_ring(draft, stream, record)
    draft.written[stream] = draft.deadlines[stream] = None


def _configure(draft: Draft, job: Configure, record: Record | None) -> Record:
    stream, options, old = job.stream, job.options, record.setup if record else None
    name, model = draft.models.named(options.model, old.features if old else ())
    arl = model.manifest.calibration.arl if options.arl is None else options.arl
    if old and old.model == name:
        check_version(draft, old, model)
    wanted = (name, model.manifest.content_hash, arl, options.on_alarm)
    if record is None or old is None or wanted != (old.model, old.model_hash, old.arl, old.on_alarm):
        record = start(draft, stream, name, model, options.arl, options.on_alarm, "reconfigured")
    if record.setup.silent_after_s != options.silent_after_s:
        record = draft.end_incidents(record, "silent", "reconfigured")
        due = options.silent_after_s and draft.now + options.silent_after_s
        draft.deadlines[stream] = record.setup.pause_ends if record.setup.paused else due
    setup = replace(record.setup, silent_after_s=options.silent_after_s, arl_chosen=options.arl is not None)
    return record if setup == record.setup else draft.rewrite(stream, replace(record, setup=setup))


def _check_silence(draft: Draft, job: CheckSilence, record: Record | None) -> None:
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


def unknown_stream(stream: str) -> Problem:
    return Problem("unknown_stream", f"There is no stream {stream!r}; its first observation or a PUT creates it.")
