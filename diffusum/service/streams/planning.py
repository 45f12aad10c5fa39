"""Works out what a batch of jobs does to the streams, with one pass through each model for all their rows."""

import logging
from collections.abc import Mapping, Sequence
from copy import copy
from itertools import groupby
from typing import cast

import numpy as np

from diffusum import engine
from diffusum.detectors.cusum import Segments
from diffusum.detectors.packing import pack, unpack
from diffusum.events import Event
from diffusum.models.auto import is_auto
from diffusum.models.model import Model
from diffusum.service.problems import Problem
from diffusum.service.streams.draft import Draft
from diffusum.service.streams.intake import Tail, Taken, take
from diffusum.service.streams.jobs import Job, Observe, Result
from diffusum.service.streams.records import NEVER, Record, Setup, readings, timestamp
from diffusum.service.streams.rows import as_array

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
        self.model, self.hash = model, model.manifest.content_hash
        # For each job: its position in the batch, and its rows that aren't counted yet.
        self.positions: list[int] = []
        self.taken: list[Taken] = []

    def is_routine(self, job: Observe, setup: Setup) -> bool:
        """Whether `_prepare` would have nothing to do, as nearly always."""
        on_this_model = setup.model_hash == self.hash and (job.model is None or job.model == setup.model)
        return on_this_model and not (job.followers or job.refusal or setup.incidents)


def _observe(jobs: list[Observe], draft: Draft) -> list[Result]:
    results: list[Result] = [None] * len(jobs)
    passes: dict[tuple[str, tuple[str, ...]], _Pass] = {}
    records = {**draft.stored, **draft.written}
    tails = {stream: Tail(old.count, old.last_time) if old else Tail(0, NEVER) for stream, old in records.items()}
    refused: dict[int, Problem] = {}
    for position, job in enumerate(jobs):
        record, tail = records[job.stream], tails[job.stream]
        batch = passes.get((record.setup.model, record.setup.features)) if record else None
        try:
            if refused and id(job) in refused:
                raise refused[id(job)]
            if record and batch and batch.is_routine(job, record.setup):
                taken = take(job, batch.model, tail)
            else:
                record, model, taken = _prepare(job, record, tail, draft)
                records[job.stream], key = record, (record.setup.model, record.setup.features)
                batch = passes.get(key) or passes.setdefault(key, _Pass(model))
        except Problem as problem:
            results[position] = problem
            refused.update((id(follower), problem) for follower in job.followers or ())
            continue
        batch.positions.append(position)
        batch.taken.append(taken)

    for (name, _), batch in passes.items():
        try:
            _run(batch, jobs, records, tails, draft, results)
        except (RuntimeError, ValueError):
            # A user's own module may fail on some rows. Streams on other models carry on.
            log.exception("model failed", extra={"model": name})
            for position in batch.positions:
                results[position] = Problem("internal", f"Model {name!r} failed on this batch; see the service's log.")
    return results


def _prepare(job: Observe, record: Record | None, tail: Tail, draft: Draft) -> tuple[Record, Model, Taken]:
    """Check the job and those tied to it, and only then make its stream ready: created, on this model, not silent."""
    own_model, features = (record.setup.model, record.setup.features) if record else (None, ())
    name, model = _model_for(job, own_model, features, draft)
    after = copy(tail)
    taken = take(job, model, after)
    trial = copy(after)
    for follower in job.followers or ():
        take(follower, _model_for(follower, name, tuple(model.manifest.features), draft)[1], trial)
    if record is None:
        record = draft.start(job.stream, name, model, None, "latch", "")
    elif record.setup.model_hash != model.manifest.content_hash or (is_auto(model) and not features):
        record = draft.restart(job.stream, record, model, "model_changed")
    if taken.count:
        record = draft.end_incidents(job.stream, record, "silent", "recovered")
    tail.count, tail.last_time = after.count, after.last_time
    return record, model, taken


def _model_for(job: Observe, own_model: str | None, features: tuple[str, ...], draft: Draft) -> tuple[str, Model]:
    if job.refusal:
        raise job.refusal
    name, model = draft.models.for_rows(own_model if job.model is None else job.model, features, job.rows, job.count)
    if own_model is not None and name != own_model:
        detail = f"This stream uses model {own_model!r}, not {name!r}; PUT the stream to change its model."
        raise Problem("model_mismatch", detail, field="model")
    return name, model


def _run(
    batch: _Pass,
    jobs: list[Observe],
    current: Mapping[str, Record | None],
    tails: Mapping[str, Tail],
    draft: Draft,
    results: list[Result],
) -> None:
    model, now, written = batch.model, draft.now, draft.written
    jobs = [jobs[position] for position in batch.positions]
    numbers: dict[str, int] = {}
    owners = [numbers.setdefault(job.stream, len(numbers)) for job in jobs]
    records = cast(list[Record], [current[stream] for stream in numbers])
    states = unpack([record.words for record in records], model.layout)
    learned = as_array([record.learned for record in records], model.shape.words) if records[0].learned else None
    bounds = np.cumsum([0, *[taken.count for taken in batch.taken]])
    outcome = engine.advance(model, engine.Streams(states, learned), _rows(batch), Segments(bounds, np.array(owners)))

    words = pack(states, model.layout)
    found = {
        batch.positions[segment]: list(group)
        for segment, group in groupby(outcome.findings, lambda finding: finding.segment)
    }
    stamp = timestamp(now)
    for position, job, owner, taken, shown in zip(
        batch.positions, jobs, owners, batch.taken, readings(outcome.headers, outcome.learning), strict=True
    ):
        record = records[owner]
        events: tuple[Event, ...] = ()
        if taken.count and record.words is not words[owner]:
            baseline = b"" if learned is None else learned[owner].tobytes()
            record = Record(record.setup, now, words[owner], baseline, tails[job.stream].last_time)
            records[owner] = written[job.stream] = record
        for finding in found.get(position, ()):
            time = taken.labels[finding.row] if taken.labels else None
            event = finding.event(
                job.stream, record.setup.model, record.setup.generation, stamp if time is None else time
            )
            # A gap that was accepted has been cleared already.
            if event.type == "alarm" or any(opened.id == event.incident for opened in record.setup.incidents):
                record = records[owner] = draft.emit(record, event)
                events += (event,)
        seen = stamp if taken.count else record.seen
        results[position] = record.answer(job.stream, shown, seen, taken.count, job.count - taken.count, events)


def _rows(batch: _Pass) -> engine.Rows:
    """Only the sender's times count. With the service's own, a result would depend on when the rows were sent."""
    values = as_array([taken.rows for taken in batch.taken], len(batch.model.manifest.features))
    if not any(taken.seconds for taken in batch.taken):
        return engine.Rows(values)
    seconds = [second for taken in batch.taken for second in taken.seconds or [np.nan] * taken.count]
    return engine.Rows(values, np.array(seconds))
