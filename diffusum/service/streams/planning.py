"""Works out what a batch of jobs does to the streams, with one pass through each model for all their rows."""

from collections.abc import Sequence
from copy import copy
from itertools import groupby

from diffusum.models.auto import is_auto
from diffusum.models.model import Model
from diffusum.service.problems import Problem
from diffusum.service.streams import life
from diffusum.service.streams.answers import resumed_if_due
from diffusum.service.streams.draft import Draft
from diffusum.service.streams.intake import Tail, Taken, take
from diffusum.service.streams.jobs import Job, Observe, Result
from diffusum.service.streams.orders import manage
from diffusum.service.streams.passes import Passes, in_rounds
from diffusum.service.streams.records import NEVER, Record
from diffusum.service.streams.silence import with_silence_watched


def plan(jobs: Sequence[Job], draft: Draft) -> list[Result]:
    """A result for each job, true once `draft` is committed."""
    results: list[Result] = []
    for kind, run in groupby(jobs, type):
        if kind is Observe:
            for part in in_rounds(list(run)):  # type: ignore[arg-type]
                results += _observe(part, draft)
            continue
        for job in run:
            assert not isinstance(job, Observe)
            try:
                results.append(manage(draft, job))
            except Problem as problem:
                results.append(problem)
    return results


def _observe(jobs: list[Observe], draft: Draft) -> list[Result]:
    passes, tails, refused = Passes(draft, len(jobs)), dict[str, Tail](), dict[int, Problem]()
    for position, job in passes.without_routine(jobs):
        record = draft.current(job.stream)
        tail = tails.setdefault(job.stream, Tail(record.count, record.last_time) if record else Tail(0, NEVER))
        try:
            if id(job) in refused:
                raise refused[id(job)]
            passes.add(position, job.stream, *_prepare(job, record, tail, draft))
        except Problem as problem:
            passes.results[position] = problem
            draft.gaps += [(job.stream, problem)] * (problem.reason == "sequence_gap")
            refused.update((id(follower), problem) for follower in job.followers or ())
    return passes.run()


def _prepare(job: Observe, record: Record | None, tail: Tail, draft: Draft) -> tuple[Record, Model, Taken]:
    """Check the job and those tied to it, and only then make its stream ready: created, on this model, not silent."""
    stream, earlier_events = job.stream, len(draft.events)
    own_model, features = (record.setup.model, record.setup.features) if record else (None, ())
    name, model = _model_for(job, own_model, features, draft)
    if job.followers:
        trial = copy(tail)
        for tied in (job, *job.followers):
            take(tied, _model_for(tied, name, tuple(model.manifest.features), draft)[1], trial, draft.now)
    outdated = record and (record.setup.model_hash != model.manifest.content_hash or (is_auto(model) and not features))
    if record and outdated:
        life.check_version(draft, record.setup, model)
    taken = take(job, model, tail, draft.now)
    if record is None:
        record = life.start(draft, stream, name, model, None, "latch", "")
    elif outdated:
        record = life.restart(draft, stream, record, model, "model_changed")
    record = life.with_ring(draft, stream, record, model)
    if job.manner:
        record = with_silence_watched(draft, stream, record, job.manner.silent_after_s)
        taken.quiet_rows = job.manner.warm_up * sum(second < record.setup.created for second in taken.seconds or ())
    record = resumed_if_due(draft, stream, record)
    if taken.count and record.setup.paused:  # no replica may replay these rows
        record = draft.rewrite(stream, record)
    if taken.count and record.setup.incidents:
        record = draft.end_incidents(record, "silent", "recovered")
    taken.events = tuple(draft.events[earlier_events:])
    return record, model, taken


def _model_for(job: Observe, own_model: str | None, features: tuple[str, ...], draft: Draft) -> tuple[str, Model]:
    if job.refusal:
        raise job.refusal
    wanted, manner = own_model if job.model is None else job.model, job.manner
    if wanted is None and manner and manner.model_if_new:
        wanted = draft.models.or_auto(manner.model_if_new)
    name, model = draft.models.for_rows(wanted, features, job.rows, job.count, bool(manner and manner.partial))
    if own_model is not None and name != own_model:
        detail = f"This stream uses model {own_model!r}, not {name!r}; PUT the stream to change its model."
        raise Problem("model_mismatch", detail, field="model")
    return name, model
