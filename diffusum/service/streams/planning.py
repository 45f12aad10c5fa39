"""Works out what a batch of jobs does to the streams, with one pass through each model for all their rows."""

from collections.abc import Sequence
from copy import copy
from itertools import groupby

from diffusum.models.auto import is_auto
from diffusum.models.model import Model
from diffusum.service.problems import Problem
from diffusum.service.streams import life
from diffusum.service.streams.draft import Draft
from diffusum.service.streams.intake import Lane, Taken, take
from diffusum.service.streams.jobs import Job, Observe, Result
from diffusum.service.streams.passes import Pass
from diffusum.service.streams.records import NEVER, Record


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
                results.append(life.manage(draft, job))
            except Problem as problem:
                results.append(problem)
    return results


def _observe(jobs: list[Observe], draft: Draft) -> list[Result]:
    results: list[Result] = [None] * len(jobs)
    passes: dict[tuple[str, int, bool], Pass] = {}
    lanes: dict[str, Lane] = {}
    refused: dict[int, Problem] = {}
    records, latest = {**draft.stored, **draft.written}, dict[str, Pass]()
    for position, job in enumerate(jobs):
        lane = lanes.get(job.stream)
        if lane is None:
            record = records[job.stream]
            lane = lanes[job.stream] = (
                Lane(job.stream, record, record.count, record.last_time) if record else Lane(job.stream, None, 0, NEVER)
            )
        try:
            if refused and id(job) in refused:
                raise refused[id(job)]
            one = latest.get(lane.record.setup.model) if lane.record else None
            if one and one.takes_as_it_is(job, lane.record):
                taken = take(job, one.model, lane)
            else:
                record, model, taken = _prepare(job, lane, draft)
                key = (record.setup.model, id(model), bool(record.learned))
                one = latest[key[0]] = passes.get(key) or passes.setdefault(key, Pass(model, record))
        except Problem as problem:
            results[position] = problem
            draft.gaps += [(job.stream, problem)] * (problem.reason == "sequence_gap")
            refused.update((id(follower), problem) for follower in job.followers or ())
            continue
        one.add(position, lane, taken)

    for one in passes.values():
        one.run(draft, results)
    return results


def _prepare(job: Observe, lane: Lane, draft: Draft) -> tuple[Record, Model, Taken]:
    """Check the job and those tied to it, and only then make its stream ready: created, on this model, not silent."""
    record, stream = lane.record, job.stream
    own_model, features = (record.setup.model, record.setup.features) if record else (None, ())
    name, model = _model_for(job, own_model, features, draft)
    after = copy(lane)
    taken = take(job, model, after)
    trial = copy(after) if job.followers else after
    for follower in job.followers or ():
        take(follower, _model_for(follower, name, tuple(model.manifest.features), draft)[1], trial)
    earlier_events = len(draft.events)
    if record is None:
        record = life.start(draft, stream, name, model, None, "latch", "")
        lane.is_new = draft.stored[stream] is None
    elif record.setup.model_hash != model.manifest.content_hash or (is_auto(model) and not features):
        record = life.restart(draft, stream, record, model, "model_changed")
    record = life.with_ring(draft, stream, record, model)
    if taken.count:
        record = draft.end_incidents(stream, record, "silent", "recovered")
    taken.events = tuple(draft.events[earlier_events:])
    lane.record, lane.count, lane.last_time = record, after.count, after.last_time
    return record, model, taken


def _model_for(job: Observe, own_model: str | None, features: tuple[str, ...], draft: Draft) -> tuple[str, Model]:
    if job.refusal:
        raise job.refusal
    name, model = draft.models.for_rows(own_model if job.model is None else job.model, features, job.rows, job.count)
    if own_model is not None and name != own_model:
        detail = f"This stream uses model {own_model!r}, not {name!r}; PUT the stream to change its model."
        raise Problem("model_mismatch", detail, field="model")
    return name, model
