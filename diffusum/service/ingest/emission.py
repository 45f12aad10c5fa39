"""Turns the engine's findings for one stream into events, applying its suppressions and updating its incidents."""

from collections.abc import Sequence

from msgspec.structs import replace

from diffusum.alerts.description import Recent, rows_wanted
from diffusum.alerts.findings import Finding
from diffusum.alerts.suppression import Suppressor, engine_id, residuals
from diffusum.events import Event, cleared_id
from diffusum.preprocess.transforms import unfolded
from diffusum.service.history.descriptions import UndescribedAlarm
from diffusum.service.ingest.batch import REPLAY, ScoredBatch
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.streams.records import Record, timestamp


def raise_events(
    scored: ScoredBatch, at: int, record: Record, findings: Sequence[Finding], txn: Transaction
) -> tuple[Record, list[Event]]:
    """A replay has findings only if it differs from the rows' first run, so they have not been reported before."""
    stream, admitted = scored.streams[at], scored.batch.admitted.get(at)
    first = int(scored.ends[at]) - scored.counts[at]
    found = [one.event(stream, record.setup.model, record.setup.generation, None) for one in findings]
    own, quiet = slice(scored.bounds[at], scored.bounds[at + 1]), admitted.quiet_rows if admitted else 0
    if scored.positions[at] != REPLAY and (record.setup.held or quiet or record.setup.suppressions):
        x, expected, setup = scored.rows.values[own], scored.outcome.expected[own], record.setup
        suppressor = Suppressor(setup.suppressions, setup.features, setup.on_alarm, first + quiet)
        suppressor.resume(setup.held, setup.incidents)
        found = suppressor.filter(found, residuals(x, *unfolded(x, expected[:, 0], expected[:, 1])), first)
        record = replace(record, setup=replace(record.setup, held=tuple(suppressor.held)))
    record, events = txn.rewrite(stream, record), []
    for event in found:
        time = scored.labels[own.start + event.index - first] if scored.labels else None
        event.time = timestamp(txn.now) if time is None else time
        if event.type == "alarm":
            txn.undescribed.append(_undescribed(scored, event, record))
        elif opened := [one for one in record.setup.incidents if engine_id(one) == event.incident]:
            event.id, event.incident = cleared_id(opened[0].id), opened[0].id
        else:
            continue  # its alarm was held back, or has been accepted
        record = txn.emit(record, event)
        events.append(event)
    return record, events


def _undescribed(scored: ScoredBatch, alarm: Event, record: Record) -> UndescribedAlarm:
    """With no more rows than a ring holds, so that the description is the same however they were batched."""
    wanted = min(rows_wanted(alarm, scored.model.manifest), record.setup.ring + 1)
    first, chosen = alarm.index + 1 - wanted, list[int]()
    for at in scored.items_of[alarm.stream]:
        start, stop = scored.bounds[at : at + 2].tolist()
        offset = stop - int(scored.ends[at])
        if scored.positions[at] != REPLAY or alarm.index < scored.ends[at]:
            chosen += range(max(start, first + offset), min(stop, alarm.index + 1 + offset))
    times = [scored.labels[row] for row in chosen] if scored.labels else [None] * len(chosen)
    own = Recent(scored.rows.values[chosen], scored.outcome.expected[chosen], times)
    earlier = range(max(first, record.setup.ring_since), alarm.index + 1 - len(chosen))
    return UndescribedAlarm(alarm, scored.model, record.setup, earlier, own)
