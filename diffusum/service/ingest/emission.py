"""Turns the engine's findings into events, by each stream's rules, suppressions and budget."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from diffusum.alerts import policy, severity
from diffusum.alerts.description import Recent, rows_wanted
from diffusum.alerts.findings import Finding
from diffusum.alerts.gate import Gate
from diffusum.alerts.severity import Moment
from diffusum.alerts.suppression import Suppressor, engine_id, residuals
from diffusum.bundle.model import Model
from diffusum.core.arrays import Flags, Floats, Ints
from diffusum.detectors.feature_rules import Passes
from diffusum.engine.pipeline import Outcome
from diffusum.events import Event, Time, cleared_id
from diffusum.preprocess.transforms import unfolded
from diffusum.service.history import recordings
from diffusum.service.history.descriptions import UndescribedAlarm
from diffusum.service.history.ring_buffer import Span
from diffusum.service.ingest.batch import Batch
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.streams.jobs import Observe
from diffusum.service.streams.records import Record, Setup, timestamp


class Scored(NamedTuple):
    batch: Batch
    bounds: Ints
    outcome: Outcome


def raise_events(scored: Scored, holds_alarms: Flags, txn: Transaction) -> Iterator[tuple[int, list[Event]]]:
    """For each entry of a stream that may have events: its place, and its events."""
    batch, _, outcome = scored
    found = {at: list(own) for at, own in groupby(outcome.findings, lambda one: one.segment)}
    eventful = np.zeros(len(txn.streams), np.bool_)
    eventful[batch.owners[list(found)]] = eventful[batch.owners[holds_alarms]] = True
    for at in eventful[batch.owners].nonzero()[0].tolist():
        yield at, _raise_own(_Entry.of(scored, at, txn.now), found.get(at, ()), txn)


class _Entry(NamedTuple):
    """One entry's part of a scored batch."""

    job: Observe
    model: Model
    first: int
    rows: Recent
    seconds: Floats
    """Its rows' own, or else their arrival."""
    is_timed: Flags
    passes: Passes

    @classmethod
    def of(cls, scored: Scored, at: int, now: float) -> "_Entry":
        batch, bounds, outcome = scored
        own, size = slice(bounds[at], bounds[at + 1]), int(bounds[at + 1] - bounds[at])
        rows = Recent(batch.rows.values[own], outcome.expected[own], batch.labels[own] or [None] * size)
        times = np.full(size, np.nan) if batch.rows.times is None else batch.rows.times[own]
        timed = np.where(is_timed := times == times, times, now), is_timed
        first = int(outcome.counts[at]) - size
        return cls(batch.jobs[at], batch.model, first, rows, *timed, outcome.passes[own])

    def second_at(self, index: int) -> float:
        return float(self.seconds[index - self.first])


def _raise_own(entry: _Entry, findings: Sequence[Finding], txn: Transaction) -> list[Event]:
    record = txn.current(stream := entry.job.stream)
    assert record
    setup, found = _filtered(entry, record.setup, named(findings, stream, record.setup))
    moments, watch = [Moment(event.index, event) for event in found], setup.watch
    pages, ranked = watch.pages_per_week if watch else None, None
    if watch and pages:
        path = severity.strengths(entry.rows, entry.passes if watch.features else None)
        moments = list(severity.moments(found, path, entry.first, setup.policy.ranked, entry.second_at))
        ranked = moments[-1].ranked if moments else setup.policy.ranked
        ranked = ranked if setup.on_alarm == "latch" else None
    setup, events = replace(setup, policy=replace(setup.policy, ranked=ranked)), []
    if findings or setup != record.setup:
        record = txn.rewrite(stream, replace(record, setup=setup))
    for moment in moments:
        event, row = moment.event, moment.position - entry.first
        if watch and pages:
            judged = entry.second_at(moment.position), txn.watches.budgets[watch.name], pages
            if event and event.type == "alarm":
                severity.judge(moment, entry.rows.part(row, row + 1), setup.features, *judged)
            elif moment.ranked and not event and (opened := _open_incident(record, moment.ranked.incident)):
                event = severity.escalation(opened, moment, *judged)
                record = _as_critical(txn, record, opened, event) if event else record
        if event:
            record, emitted = emit_found(txn, record, entry.model, [event], [entry.rows.times[row]])
            events += emitted
    return events


def named(findings: Sequence[Finding], stream: str, setup: Setup) -> list[Event]:
    return [one.event(stream, setup.model, setup.generation, None) for one in findings]


def _filtered(entry: _Entry, setup: Setup, found: list[Event]) -> tuple[Setup, list[Event]]:
    """By the features' rules, and then by what has been marked false or is only history."""
    if setup.policy.held or (setup.watch and setup.watch.features):
        rules, latches = policy.rules_of(setup.watch, setup.features), setup.on_alarm == "latch"
        gate = Gate(rules, setup.features, latches, setup.policy.held, setup.incidents)
        found = gate.filter(found, entry.passes, entry.first)
        setup = replace(setup, policy=replace(setup.policy, held=tuple(gate.held)))
    options, (x, expected, _) = entry.job.options, entry.rows
    quiet = int((entry.is_timed & (entry.seconds < setup.created)).sum()) if options and options.warm_up else 0
    if not (setup.held or (found and (quiet or setup.suppressions))):
        return setup, found
    suppressor = Suppressor(setup.suppressions, setup.features, setup.on_alarm, entry.first + quiet)
    suppressor.resume(setup.held, setup.incidents)
    found = suppressor.filter(found, residuals(x, *unfolded(x, expected[:, 0], expected[:, 1])), entry.first)
    return replace(setup, held=tuple(suppressor.held)), found


def _open_incident(record: Record, known_to_the_engine: str) -> Event | None:
    return next((one for one in record.setup.incidents if engine_id(one) == known_to_the_engine), None)


def _as_critical(txn: Transaction, record: Record, opened: Event, escalation: Event) -> Record:
    """The event itself stays a warning, since it may have yet to be logged. Then its copy has yet to be described."""
    critical = txn.escalated[escalation.id] = replace(opened, severity="critical", features=list(opened.features))
    txn.history.undescribed += [one._replace(alarm=critical) for one in txn.history.undescribed if one.alarm is opened]
    incidents = tuple(critical if one is opened else one for one in record.setup.incidents)
    return replace(record, setup=replace(record.setup, incidents=incidents))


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
            if event.reason != severity.ESCALATED:
                record = replace(record, setup=recordings.recording(setup, event, txn.retention))
        elif opened := _open_incident(record, event.incident):
            event.id, event.incident = cleared_id(opened.id), opened.id
        else:
            continue  # its alarm was held back, or has been accepted
        record = txn.emit(record, event)
        events.append(event)
    return record, events
