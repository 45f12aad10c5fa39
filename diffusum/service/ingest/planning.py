"""Works out what a batch of jobs does to the streams, with one pass through each model for all their rows."""

from collections.abc import Sequence
from copy import copy
from itertools import groupby

from diffusum.bundle.builtin import is_auto
from diffusum.bundle.model import Model
from diffusum.service.ingest.admission import Admitted, Tail, admit
from diffusum.service.ingest.grouping import Batches, in_rounds
from diffusum.service.lifecycle import transitions
from diffusum.service.lifecycle.commands import apply_command
from diffusum.service.lifecycle.feedback import resumed_if_due
from diffusum.service.lifecycle.silence import with_silence_watched
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.problems import Problem
from diffusum.service.streams.jobs import Job, Observe, Result
from diffusum.service.streams.records import NEVER, Record


def plan(jobs: Sequence[Job], txn: Transaction) -> list[Result]:
    """A result for each job, which holds once the transaction is committed."""
    results: list[Result] = []
    for kind, run in groupby(jobs, type):
        if kind is Observe:
            for part in in_rounds(list(run)):  # type: ignore[arg-type]
                results += _observe(part, txn)
            continue
        for job in run:
            assert not isinstance(job, Observe)
            try:
                results.append(apply_command(txn, job))
            except Problem as problem:
                results.append(problem)
    return results


def _observe(jobs: list[Observe], txn: Transaction) -> list[Result]:
    batches, tails, refused = Batches(txn, len(jobs)), dict[str, Tail](), dict[int, Problem]()
    for position, job in batches.add_fast_path(jobs):
        record, is_waiting = txn.current(job.stream), job.stream in tails
        tail = tails.setdefault(job.stream, Tail(record.count, record.last_time) if record else Tail(0, NEVER))
        try:
            if id(job) in refused:
                raise refused[id(job)]
            name, model = _model_for(job, record, tail, txn)
            if is_waiting and record and _gains_features(record, model):
                batches.run()  # its earlier rows have the features that it had
            batches.add(position, job.stream, *_prepare(job, name, model, tail, txn))
        except Problem as problem:
            batches.results[position] = problem
            txn.gaps += [(job.stream, problem)] * (problem.reason == "sequence_gap")
            refused.update((id(follower), problem) for follower in job.followers or ())
    return batches.run()


def _prepare(job: Observe, name: str, model: Model, tail: Tail, txn: Transaction) -> tuple[Record, Model, Admitted]:
    """Check the job, and only then make its stream ready: created, on this model, not silent."""
    stream, record, earlier_events = job.stream, txn.current(job.stream), len(txn.events)
    outdated = record and (
        record.setup.model_hash != model.manifest.content_hash or (is_auto(model) and not record.setup.features)
    )
    if record and outdated:
        transitions.check_version(txn, record.setup, model)
    admitted = admit(job, model, tail, txn.now)
    if record is None:
        record = transitions.start(txn, stream, name, model, None, "latch", "")
    elif outdated:
        record = transitions.restart(txn, stream, record, model, "model_changed")
    elif _gains_features(record, model):
        record = transitions.with_features(txn, stream, record, model)
    record = transitions.with_ring(txn, stream, record, model)
    if job.options:
        record = with_silence_watched(txn, stream, record, job.options.silent_after_s)
        if job.options.warm_up:
            admitted.quiet_rows = sum(second < record.setup.created for second in admitted.seconds or ())
    record = resumed_if_due(txn, stream, record)
    if admitted.count and record.setup.paused:  # no replica may replay these rows
        record = txn.rewrite(stream, record)
    if admitted.count and record.setup.incidents:
        record = txn.end_incidents(record, "silent", "recovered")
    admitted.events = tuple(txn.events[earlier_events:])
    return record, model, admitted


def _gains_features(record: Record, model: Model) -> bool:
    return is_auto(model) and len(model.manifest.features) > len(record.setup.features)


def _model_for(job: Observe, record: Record | None, tail: Tail, txn: Transaction) -> tuple[str, Model]:
    """The job's model and its name. The jobs that are tied to it are tried out, each with the features so far."""
    setup, trial = record.setup if record else None, copy(tail)
    own, features, timezone = (setup.model, setup.features, setup.timezone) if setup else (None, (), None)
    found = name, model = _chosen(job, own, features, timezone, txn)
    for tied in (job, *job.followers) if job.followers else ():
        model = _chosen(tied, name, tuple(model.manifest.features), timezone, txn)[1]
        admit(tied, model, trial, txn.now)
    return found


def _chosen(
    job: Observe, own_model: str | None, features: tuple[str, ...], timezone: str | None, txn: Transaction
) -> tuple[str, Model]:
    if job.refusal:
        raise job.refusal
    wanted, options = own_model if job.model is None else job.model, job.options
    if wanted is None and options and options.model_if_new:
        wanted = txn.models.or_auto(options.model_if_new)
    partial = bool(options and options.partial)
    name, model = txn.models.for_rows(wanted, features, job.rows, job.count, partial, timezone)
    if own_model is not None and name != own_model:
        detail = f"This stream uses model {own_model!r}, not {name!r}; PUT the stream to change its model."
        raise Problem("model_mismatch", detail, field="model")
    return name, model
