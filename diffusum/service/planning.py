"""Works out what a batch of jobs does to the streams, with one pass through each model for all their rows."""

import logging
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import cast

import numpy as np

from diffusum import clock, engine
from diffusum.arrays import Floats
from diffusum.detectors.cusum import Segments
from diffusum.detectors.packing import pack, unpack
from diffusum.events import Event, Time
from diffusum.findings import Finding
from diffusum.models.auto import is_auto
from diffusum.models.model import Model
from diffusum.service.draft import Draft
from diffusum.service.jobs import Job, Observe, Result
from diffusum.service.problems import Problem
from diffusum.service.records import Record, Setup, readings, timestamp
from diffusum.service.rows import VALUE_BYTES, as_array, fitted

log = logging.getLogger(__name__)


def plan(jobs: Sequence[Job], draft: Draft) -> list[Result]:
    """A result for each job, true once `draft` is committed."""
    results: list[Result] = []
    for kind, run in groupby(jobs, type):
        if kind is Observe:
            results += _observe(list(run), draft)  # type: ignore[arg-type]
            continue
        for job in run:
            assert not isinstance(job, Observe)
            try:
                results.append(draft.manage(job))
            except Problem as problem:
                results.append(problem)
    return results


class _Pass:
    """The rows of one batch that share a model, and either all have their own baseline or none has."""

    def __init__(self, model: Model) -> None:
        self.model, self.features, self.hash = model, model.manifest.features, model.manifest.content_hash
        self.row_bytes = VALUE_BYTES * len(self.features)
        # For each job: its position in the batch, and its rows that aren't counted yet.
        self.positions: list[int] = []
        self.parts: list[bytes] = []
        self.exact = is_auto(model)

    def is_routine(self, job: Observe, setup: Setup) -> bool:
        """Whether `_prepare` would have nothing to do but fit the rows, as nearly always."""
        on_this_model = setup.model_hash == self.hash and (job.model is None or job.model == setup.model)
        return on_this_model and not (job.followers or job.refusal or setup.incidents)


def _observe(jobs: list[Observe], draft: Draft) -> list[Result]:
    results: list[Result] = [None] * len(jobs)
    passes: dict[tuple[str, tuple[str, ...]], _Pass] = {}
    records = {**draft.stored, **draft.written}
    queued_bytes = dict.fromkeys(records, 0)
    refused: dict[int, Problem] = {}
    for position, job in enumerate(jobs):
        stream = job.stream
        record = records[stream]
        batch = passes.get((record.setup.model, record.setup.features)) if record else None
        try:
            if refused and id(job) in refused:
                raise refused[id(job)]
            ahead = queued_bytes[stream] // batch.row_bytes if batch else 0
            if record and batch and batch.is_routine(job, record.setup):
                rows = job.rows
                if not (type(rows) is bytes and len(rows) == job.count * batch.row_bytes):
                    rows = fitted(rows, job.count, batch.features, batch.exact)
                if job.seq is not None:
                    rows = rows[_counted(job, record.count + ahead) * batch.row_bytes :]
            else:
                record, model, rows = _prepare(job, record, ahead, draft)
                records[stream], key = record, (record.setup.model, record.setup.features)
                batch = passes.get(key) or passes.setdefault(key, _Pass(model))
        except Problem as problem:
            results[position] = problem
            refused.update((id(follower), problem) for follower in job.followers or ())
            continue
        batch.positions.append(position)
        batch.parts.append(rows)
        queued_bytes[stream] += len(rows)

    for (name, _), batch in passes.items():
        try:
            _run(batch, jobs, records, draft, results)
        except (RuntimeError, ValueError):
            # A user's own module may fail on some rows. Streams on other models carry on.
            log.exception("model failed", extra={"model": name})
            for position in batch.positions:
                results[position] = Problem("internal", f"Model {name!r} failed on this batch; see the service's log.")
    return results


def _prepare(job: Observe, record: Record | None, ahead: int, draft: Draft) -> tuple[Record, Model, bytes]:
    """Check the job and those tied to it, and only then make its stream ready: created, on this model, not silent."""
    count = ahead + (record.count if record else 0)
    own_model, features = (record.setup.model, record.setup.features) if record else (None, ())
    name, model, rows = _admit(job, own_model, features, count, draft)
    row_bytes = VALUE_BYTES * model.layout.features
    count += len(rows) // row_bytes
    for follower in job.followers or ():
        count += len(_admit(follower, name, tuple(model.manifest.features), count, draft)[2]) // row_bytes
    if record is None:
        record = draft.start(job.stream, name, model, None, "latch", "")
    elif record.setup.model_hash != model.manifest.content_hash or (is_auto(model) and not features):
        record = draft.restart(job.stream, record, model, "model_changed")
    if rows:
        record = draft.end_incidents(job.stream, record, "silent", "recovered")
    return record, model, rows


def _admit(
    job: Observe, own_model: str | None, features: tuple[str, ...], count: int, draft: Draft
) -> tuple[str, Model, bytes]:
    """The job's model, and those of its rows that aren't counted yet."""
    if job.refusal:
        raise job.refusal
    name, model = draft.models.for_rows(own_model if job.model is None else job.model, features, job.rows, job.count)
    if own_model is not None and name != own_model:
        detail = f"This stream uses model {own_model!r}, not {name!r}; PUT the stream to change its model."
        raise Problem("model_mismatch", detail, field="model")
    rows = fitted(job.rows, job.count, model.manifest.features, is_auto(model))
    return name, model, rows[_counted(job, count) * VALUE_BYTES * model.layout.features :]


def _counted(job: Observe, count: int) -> int:
    """How many rows the stream already has, from the job's first on."""
    if job.seq is not None and job.seq > count:
        detail = f"seq is {job.seq} but the stream has {count} rows; send again from row {count}."
        raise Problem("sequence_gap", detail, field="seq", expected_seq=count)
    return 0 if job.seq is None else count - job.seq


def _run(
    batch: _Pass, jobs: list[Observe], current: Mapping[str, Record | None], draft: Draft, results: list[Result]
) -> None:
    model, now, written = batch.model, draft.now, draft.written
    jobs = [jobs[position] for position in batch.positions]
    numbers: dict[str, int] = {}
    owners = [numbers.setdefault(job.stream, len(numbers)) for job in jobs]
    records = cast(list[Record], [current[stream] for stream in numbers])
    sizes = np.array([0, *map(len, batch.parts)]) // batch.row_bytes
    states = unpack([record.words for record in records], model.layout)
    learned = as_array([record.learned for record in records], model.shape.words) if records[0].learned else None
    times = _times(jobs, sizes[1:].tolist()) if engine.reads_times(model) else None
    rows = engine.Rows(as_array(batch.parts, len(batch.features)), times)
    outcome = engine.advance(model, engine.Streams(states, learned), rows, Segments(sizes.cumsum(), np.array(owners)))

    words = pack(states, model.layout)
    found = {
        batch.positions[segment]: list(group)
        for segment, group in groupby(outcome.findings, lambda finding: finding.segment)
    }
    stamp = timestamp(now)
    for position, job, owner, taken, shown in zip(
        batch.positions, jobs, owners, sizes[1:].tolist(), readings(outcome.headers, outcome.learning), strict=True
    ):
        record = records[owner]
        events: tuple[Event, ...] = ()
        if taken and record.words is not words[owner]:
            baseline = b"" if learned is None else learned[owner].tobytes()
            record = records[owner] = written[job.stream] = Record(record.setup, now, words[owner], baseline)
        for finding in found.get(position, ()):
            event = _event(finding, job, job.count - taken, record, stamp)
            # A gap that was accepted has been cleared already.
            if event.type == "alarm" or any(opened.id == event.incident for opened in record.setup.incidents):
                record = records[owner] = draft.emit(record, event)
                events += (event,)
        seen = stamp if taken else record.seen
        results[position] = record.answer(job.stream, shown, seen, taken, job.count - taken, events)


def _times(jobs: list[Observe], taken: list[int]) -> Floats:
    """Only the sender's times count. With the service's own, a result would depend on when the rows were sent."""
    labels: list[Time | None] = []
    for job, rows in zip(jobs, taken, strict=True):
        labels += job.time[job.count - rows :] if isinstance(job.time, list) else [job.time] * rows
    return clock.seconds(labels)


def _event(finding: Finding, job: Observe, duplicates: int, record: Record, stamp: str) -> Event:
    time = job.time[duplicates + finding.row] if isinstance(job.time, list) else job.time
    return finding.event(job.stream, record.setup.model, record.setup.generation, stamp if time is None else time)
