"""Works out what a batch of jobs does to the streams, with one pass through each model for all their rows."""

import itertools
import logging
from collections.abc import Sequence
from itertools import accumulate, chain, groupby
from typing import cast

import numpy as np

from diffusum import engine
from diffusum.arrays import Floats
from diffusum.detectors import state as word
from diffusum.detectors.cusum import Segments
from diffusum.detectors.packing import pack, unpack
from diffusum.models.model import Model
from diffusum.service.decoding import RowList, fitted
from diffusum.service.draft import Draft
from diffusum.service.jobs import Job, Observe, Result
from diffusum.service.problems import Problem
from diffusum.service.records import Record, timestamp
from diffusum.service.wire import Accepted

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
    """The rows of one batch that share a model."""

    def __init__(self, model: Model) -> None:
        self.model, self.features, self.hash = model, model.manifest.features, model.manifest.content_hash
        self.owner_of: dict[str, int] = {}
        self.entries: list[tuple[int, int, RowList]] = []
        """For each job: its position, its stream's number in this pass, and the rows that aren't counted yet."""


def _observe(jobs: list[Observe], draft: Draft) -> list[Result]:
    results: list[Result] = [None] * len(jobs)
    passes: dict[str, _Pass] = {}
    queued: dict[str, int] = {}
    refused: dict[int, Problem] = {}
    for position, job in enumerate(jobs):
        stream = job.stream
        record = draft.current(stream)
        batch = passes.get(record.setup.model) if record else None
        ahead = queued.get(stream, 0)
        try:
            if refused and id(job) in refused:
                raise refused[id(job)]
            # Nearly always the stream is there, on this model, and with nothing to be ended or tied together.
            if (
                record and batch and record.setup.model_hash == batch.hash and job.model in (None, record.setup.model)
                and not (job.followers or job.refusal or record.setup.incidents)
            ):  # fmt: skip
                rows = fitted(job.rows, batch.features)
                if job.seq is not None:
                    rows = _uncounted(rows, job.seq, int(record.header[word.COUNT]) + ahead)
            else:
                name, rows = _prepare(job, record, ahead, draft)
                batch = passes.get(name) or passes.setdefault(name, _Pass(draft.models[name]))
        except Problem as problem:
            results[position] = problem
            refused.update((id(follower), problem) for follower in job.followers or ())
            continue
        batch.entries.append((position, batch.owner_of.setdefault(stream, len(batch.owner_of)), rows))
        queued[stream] = ahead + len(rows)

    for name, batch in passes.items():
        try:
            _run(batch, jobs, draft, results)
        except (RuntimeError, ValueError):
            # A user's own module may fail on some rows. Streams on other models carry on.
            log.exception("model failed", extra={"model": name})
            for position, _, _ in batch.entries:
                results[position] = Problem("internal", f"Model {name!r} failed on this batch; see the service's log.")
    return results


def _prepare(job: Observe, record: Record | None, ahead: int, draft: Draft) -> tuple[str, RowList]:
    """Check the job and those tied to it, and only then make its stream ready: created, on this model, not silent."""
    count = ahead + (int(record.header[word.COUNT]) if record else 0)
    name, model, rows = _admit(job, record.setup.model if record else None, count, draft)
    count += len(rows)
    for follower in job.followers or ():
        count += len(_admit(follower, name, count, draft)[2])
    if record is None:
        record = draft.start(job.stream, name, None, "latch", "")
    elif record.setup.model_hash != model.manifest.content_hash:
        draft.check_version(record.setup, model)
        record = draft.restart(job.stream, record, "model_changed")
    if len(rows):
        draft.end_incidents(job.stream, record, "silent", "recovered")
    return name, rows


def _admit(job: Observe, own_model: str | None, count: int, draft: Draft) -> tuple[str, Model, RowList]:
    """The job's model, and those of its rows that aren't counted yet."""
    if job.refusal:
        raise job.refusal
    name, model = draft.model_named(own_model if job.model is None else job.model)
    if own_model is not None and name != own_model:
        detail = f"This stream uses model {own_model!r}, not {name!r}; PUT the stream to change its model."
        raise Problem("model_mismatch", detail, field="model")
    rows = fitted(job.rows, model.manifest.features)
    return name, model, rows if job.seq is None else _uncounted(rows, job.seq, count)


def _uncounted(rows: RowList, seq: int, count: int) -> RowList:
    if seq > count:
        detail = f"seq is {seq} but the stream has {count} rows; send again from row {count}."
        raise Problem("sequence_gap", detail, field="seq", expected_seq=count)
    return rows[count - seq :]


def _run(batch: _Pass, jobs: list[Observe], draft: Draft, results: list[Result]) -> None:
    model, now, written = batch.model, draft.now, draft.written
    records = cast(list[Record], list(map(draft.current, batch.owner_of)))
    _, owners, parts = zip(*batch.entries, strict=True)
    states = unpack([record.words for record in records], model.layout)
    segments = Segments(np.fromiter(accumulate(map(len, parts), initial=0), np.int64), np.array(owners))
    outcome = engine.advance(model, states, _stacked(parts, len(batch.features)), segments)

    words = pack(states, model.layout)
    found = {segment: list(group) for segment, group in groupby(outcome.findings, lambda finding: finding.segment)}
    for segment, (position, owner, rows), header in zip(itertools.count(), batch.entries, outcome.headers.tolist()):
        job, record, events = jobs[position], records[owner], []
        taken = len(rows)
        duplicates = len(job.rows) - taken
        if taken:
            record = Record(record.setup, now, words[owner])
            for finding in found.get(segment, ()):
                time = job.time[duplicates + finding.row] if isinstance(job.time, list) else job.time
                when = timestamp(now) if time is None else time
                events.append(finding.event(job.stream, record.setup.model, record.setup.generation, when))
                record = draft.emit(record, events[-1])
            records[owner] = written[job.stream] = record
        results[position] = record.viewed(Accepted, job.stream, header, taken, duplicates, events)


def _stacked(parts: Sequence[RowList], width: int) -> Floats:
    arrays: list[Floats] = []
    for kind, run in groupby(parts, type):
        if kind is np.ndarray:
            arrays += run  # type: ignore[arg-type]
        else:
            values = chain.from_iterable(chain.from_iterable(run))
            arrays.append(np.array(list(values), np.float64).reshape(-1, width))
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
