"""Works out what a batch of jobs does to the streams. Every row takes the same path:

    fitting → a batch of arrays → admission → lifecycle → the engine → heads, events and history

Each step handles all of a model's entries at once. Python visits a stream only if its rows need reading, if it is
refused, if its lifecycle moves on, or if it has an event.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from diffusum.bundle.builtin import is_auto
from diffusum.service.ingest import admission, fitting, scoring
from diffusum.service.ingest.batch import Batch
from diffusum.service.lifecycle import transitions
from diffusum.service.lifecycle.commands import apply_command
from diffusum.service.lifecycle.feedback import resumed_if_due
from diffusum.service.lifecycle.silence import with_silence_watched
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.problems import Problem
from diffusum.service.streams.jobs import Job, Observe, Result


def plan(jobs: Sequence[Job], txn: Transaction) -> list[Result]:
    """A result for each job, which holds once the transaction is committed."""
    results: list[Result] = []
    for kind, run in groupby(jobs, type):
        if kind is Observe:
            results += _observe(list(run), txn)  # type: ignore[arg-type]
            continue
        for job in run:
            assert not isinstance(job, Observe)
            try:
                results.append(apply_command(txn, job))
            except Problem as problem:
                results.append(problem)
    return results


def _observe(jobs: list[Observe], txn: Transaction) -> list[Result]:
    results, waiting = np.full(len(jobs), None), np.arange(len(jobs))
    while len(waiting):
        groups, waiting = fitting.by_model(jobs, waiting, txn, results)
        for group in groups:
            batch = admission.admit(Batch.of(group), txn, results)
            if group.changes_streams or batch.wants_silence or not txn.places["is_ready"][batch.owners].all():
                _prepare(batch, group.changes_streams, txn)
            scoring.score(batch, txn, results)
    return results.tolist()  # type: ignore[no-any-return]


def _prepare(batch: Batch, every: bool, txn: Transaction) -> None:
    """Make the admitted entries' streams ready: created, on this model, not silent."""
    places = txn.places.take(batch.owners)
    unready = every | ~places["is_ready"] | batch.entries["wants_silence"] & ~places["watches_silence"]
    for at in unready.nonzero()[0].tolist():
        earlier_events = len(txn.events)
        _prepare_stream(batch.jobs[at], batch, bool(batch.entries["rows"][at]), txn)
        if len(txn.events) > earlier_events:
            batch.events[int(batch.entries["result"][at])] = txn.events[earlier_events:]


def _prepare_stream(job: Observe, batch: Batch, has_rows: bool, txn: Transaction) -> None:
    stream, model, record = job.stream, batch.model, txn.current(job.stream)
    if record is None:
        record = transitions.start(txn, stream, batch.name, model, None, "latch", "")
    elif transitions.is_outdated(record.setup, model):
        record = transitions.restart(txn, stream, record, model, "model_changed")
    elif is_auto(model) and len(model.manifest.features) > len(record.setup.features):
        record = transitions.with_features(txn, stream, record, model)
    record = transitions.with_ring(txn, stream, record, model)
    if job.options:
        record = with_silence_watched(txn, stream, record, job.options.silent_after_s)
    record = resumed_if_due(txn, stream, record)
    if has_rows and record.setup.paused:  # no replica may replay these rows
        record = txn.rewrite(stream, record)
    if has_rows and record.setup.silent:
        txn.end_incidents(record, "silent", "recovered")
