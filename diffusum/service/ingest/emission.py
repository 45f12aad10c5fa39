"""Turns the engine's findings into events, applying each stream's suppressions and updating its incidents."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from diffusum.alerts.description import rows_wanted
from diffusum.alerts.findings import Finding
from diffusum.alerts.suppression import Suppressor, engine_id, residuals
from diffusum.bundle.model import Model
from diffusum.core.arrays import Flags, Ints
from diffusum.engine.pipeline import Outcome
from diffusum.events import Event, Time, cleared_id
from diffusum.preprocess.transforms import unfolded
from diffusum.service.history import recordings
from diffusum.service.history.descriptions import UndescribedAlarm
from diffusum.service.history.ring_buffer import Span
from diffusum.service.ingest.batch import Batch
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.streams.records import Record, Setup, timestamp


class Scored(NamedTuple):
    batch: Batch
    bounds: Ints
    outcome: Outcome


def raise_events(scored: Scored, holds_alarms: Flags, txn: Transaction) -> Iterator[tuple[int, list[Event]]]:
    """For each entry of a stream that may have events: its place, and its events."""
    batch, bounds, outcome = scored
    found = {at: list(own) for at, own in groupby(outcome.findings, lambda one: one.segment)}
    eventful = np.zeros(len(txn.streams), np.bool_)
    eventful[batch.owners[list(found)]] = True
    for at in (holds_alarms | eventful[batch.owners]).nonzero()[0].tolist():
        stream, start, stop = batch.jobs[at].stream, int(bounds[at]), int(bounds[at + 1])
        record, events = txn.current(stream), list[Event]()
        assert record
        if at in found or (stop > start and record.setup.held):
            first = int(outcome.counts[at]) - (stop - start)
            record, events = _unsuppressed(scored, at, first, record, named(found.get(at, ()), stream, record.setup))
            times = [batch.labels[start + event.index - first] if batch.labels else None for event in events]
            record, events = emit_found(txn, txn.rewrite(stream, record), batch.model, events, times)
        yield at, events


def named(findings: Sequence[Finding], stream: str, setup: Setup) -> list[Event]:
    return [one.event(stream, setup.model, setup.generation, None) for one in findings]


def _unsuppressed(
    scored: Scored, at: int, first: int, record: Record, found: list[Event]
) -> tuple[Record, list[Event]]:
    (batch, bounds, outcome), setup = scored, record.setup
    own, options, seconds = slice(*bounds[at : at + 2]), batch.jobs[at].options, batch.rows.times
    quiet = int((seconds[own] < setup.created).sum()) if options and options.warm_up and seconds is not None else 0
    if not (setup.held or quiet or setup.suppressions):
        return record, found
    x, expected = batch.rows.values[own], outcome.expected[own]
    suppressor = Suppressor(setup.suppressions, setup.features, setup.on_alarm, first + quiet)
    suppressor.resume(setup.held, setup.incidents)
    found = suppressor.filter(found, residuals(x, *unfolded(x, expected[:, 0], expected[:, 1])), first)
    return replace(record, setup=replace(setup, held=tuple(suppressor.held))), found


def emit_found(
    txn: Transaction, record: Record, model: Model, found: Sequence[Event], times: Sequence[Time | None]
) -> tuple[Record, list[Event]]:
    events = []
    for event, time in zip(found, times, strict=True):
        event.time, setup = timestamp(txn.now) if time is None else time, record.setup
        if event.type == "alarm":
            # No more rows than a ring holds, so that the description is the same however they were batched.
            first = max(event.index + 1 - min(rows_wanted(event, model.manifest), setup.ring + 1), setup.ring_since)
            rows = Span(event.stream, setup, range(first, event.index + 1))
            txn.history.undescribed.append(UndescribedAlarm(event, model, rows))
            record = replace(record, setup=recordings.recording(setup, event, txn.retention))
        elif opened := [one for one in setup.incidents if engine_id(one) == event.incident]:
            event.id, event.incident = cleared_id(opened[0].id), opened[0].id
        else:
            continue  # its alarm was held back, or has been accepted
        record = txn.emit(record, event)
        events.append(event)
    return record, events
