"""Works out what a batch of jobs does to the streams, with one pass through each model for all their rows."""

import logging
from collections.abc import Sequence
from itertools import chain, groupby

import numpy as np

from diffusum import engine
from diffusum.arrays import Floats
from diffusum.detectors import state as word
from diffusum.detectors.cusum import Segments
from diffusum.models.model import Model
from diffusum.service.decoding import RowList, fitted
from diffusum.service.draft import Draft
from diffusum.service.jobs import Job, Observe, Result
from diffusum.service.problems import Problem
from diffusum.service.records import Record, state_fields, timestamp
from diffusum.service.wire import Accepted

log = logging.getLogger(__name__)


def plan(jobs: Sequence[Job], draft: Draft) -> list[Result]:
    """A result for each job, true once `draft` is committed."""
    results: list[Result] = []
    for observing, run in groupby(jobs, lambda job: type(job) is Observe):
        if observing:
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
        self.model = model
        self.owner_of: dict[str, int] = {}
        self.records: list[Record] = []
        self.positions: list[int] = []
        self.owners: list[int] = []
        self.parts: list[RowList] = []


def _observe(jobs: list[Observe], draft: Draft) -> list[Result]:
    results: list[Result] = [None] * len(jobs)
    passes: dict[str, _Pass] = {}
    counts: dict[str, int] = {}
    refused: dict[int, Problem] = {}
    for position, job in enumerate(jobs):
        stream = job.stream
        record = draft.current(stream)
        count = counts.get(stream)
        if count is None:
            count = int(record.header[word.COUNT]) if record else 0
        try:
            if refused and id(job) in refused:
                raise refused[id(job)]
            name, model, rows = _admit(job, record.setup.model if record else None, count, draft)
            if record and record.setup.model_hash != model.manifest.content_hash:
                draft.check_version(record.setup, model)
            if job.followers:
                ahead = count + len(rows)
                for follower in job.followers:
                    ahead += len(_admit(follower, name, ahead, draft)[2])
        except Problem as problem:
            results[position] = problem
            refused.update((id(follower), problem) for follower in job.followers or ())
            continue

        if record is None:
            record = draft.start(stream, name, None, "latch", "")
        elif record.setup.model_hash != model.manifest.content_hash:
            record = draft.restart(stream, record, "model_changed")
        if record.setup.incidents and len(rows):
            record = draft.end_incidents(stream, record, "silent", "recovered")
        batch = passes.get(name) or passes.setdefault(name, _Pass(model))
        owner = batch.owner_of.setdefault(stream, len(batch.records))
        if owner == len(batch.records):
            batch.records.append(record)
        else:
            batch.records[owner] = record
        batch.positions.append(position)
        batch.owners.append(owner)
        batch.parts.append(rows)
        counts[stream] = count + len(rows)

    for name, batch in passes.items():
        try:
            _run(batch, jobs, draft, results)
        except RuntimeError:
            # A user's own module may fail on some rows. Streams on other models carry on.
            log.exception("model failed", extra={"model": name})
            for position in batch.positions:
                results[position] = Problem("internal", f"Model {name!r} failed on this batch; see the service's log.")
    return results


def _admit(job: Observe, own_model: str | None, count: int, draft: Draft) -> tuple[str, Model, RowList]:
    """The job's model, and those of its rows that aren't counted yet."""
    if job.refusal:
        raise job.refusal
    name, model = draft.model_named(own_model if job.model is None else job.model)
    if own_model is not None and name != own_model:
        detail = f"This stream uses model {own_model!r}, not {name!r}; PUT the stream to change its model."
        raise Problem("model_mismatch", detail, field="model")
    rows = fitted(job.rows, model.manifest.features)
    if job.seq is None or job.seq == count:
        return name, model, rows
    if job.seq > count:
        detail = f"seq is {job.seq} but the stream has {count} rows; send again from row {count}."
        raise Problem("sequence_gap", detail, field="seq", expected_seq=count)
    return name, model, rows[count - job.seq :]


def _run(batch: _Pass, jobs: list[Observe], draft: Draft, results: list[Result]) -> None:
    model, records = batch.model, batch.records
    sizes = list(map(len, batch.parts))
    states = np.frombuffer(bytearray().join([record.words for record in records])).reshape(len(records), -1)
    segments = Segments(np.cumsum([0, *sizes]), np.array(batch.owners))
    outcome = engine.advance(model, states, _stacked(batch.parts, len(model.manifest.features)), segments)

    words, size = states.tobytes(), states.strides[0]
    found = {segment: list(group) for segment, group in groupby(outcome.findings, lambda finding: finding.segment)}
    for segment, header in enumerate(outcome.headers.tolist()):
        position, owner, taken = batch.positions[segment], batch.owners[segment], sizes[segment]
        job, record, events = jobs[position], records[owner], []
        duplicates = len(job.rows) - taken
        if taken:
            record = Record(record.setup, draft.now, words[owner * size : (owner + 1) * size])
            for finding in found.get(segment, ()):
                time = job.time[duplicates + finding.row] if isinstance(job.time, list) else job.time
                when = timestamp(draft.now) if time is None else time
                events.append(finding.event(job.stream, record.setup.model, record.setup.generation, when))
                record = draft.emit(record, events[-1])
            records[owner] = draft.written[job.stream] = record
        fields = state_fields(job.stream, record.setup, record.last_seen, header)
        results[position] = Accepted(*fields, taken, duplicates, events)  # type: ignore[call-arg]


def _stacked(parts: list[RowList], width: int) -> Floats:
    arrays: list[Floats] = []
    for binary, run in groupby(parts, lambda part: type(part) is np.ndarray):
        if binary:
            arrays += run  # type: ignore[arg-type]
        else:
            values = chain.from_iterable(chain.from_iterable(run))
            arrays.append(np.fromiter(values, np.float64).reshape(-1, width))
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
