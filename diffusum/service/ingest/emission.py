"""From the engine's findings for one stream to its events: sifted by its excuses, and in step with its incidents."""

from collections.abc import Sequence

from msgspec.structs import replace

from diffusum.alerts.description import Recent, rows_wanted
from diffusum.alerts.findings import Finding
from diffusum.alerts.suppression import Suppressor, engine_id, residuals
from diffusum.events import Event, cleared_id
from diffusum.preprocess.transforms import unfolded
from diffusum.service.history.descriptions import UndescribedAlarm
from diffusum.service.ingest.batch import REPLAY, Passed
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.streams.records import Record, timestamp


def raise_events(
    passed: Passed, at: int, record: Record, findings: Sequence[Finding], txn: Transaction
) -> tuple[Record, list[Event]]:
    """A replay has findings only if it runs otherwise than its rows first did, and then they were never told."""
    stream, first, taken = passed.streams[at], int(passed.ends[at]) - passed.counts[at], passed.parts.taken.get(at)
    found = [one.event(stream, record.setup.model, record.setup.generation, None) for one in findings]
    own, quiet = slice(passed.bounds[at], passed.bounds[at + 1]), taken.quiet_rows if taken else 0
    if passed.positions[at] != REPLAY and (record.setup.held or quiet or record.setup.suppressions):
        x, expected, setup = passed.rows.values[own], passed.outcome.expected[own], record.setup
        suppressor = Suppressor(setup.suppressions, setup.features, setup.on_alarm, first + quiet)
        suppressor.resume(setup.held, setup.incidents)
        found = suppressor.filter(found, residuals(x, *unfolded(x, expected[:, 0], expected[:, 1])), first)
        record = replace(record, setup=replace(record.setup, held=tuple(suppressor.held)))
    record, events = txn.rewrite(stream, record), []
    for event in found:
        time = passed.labels[own.start + event.index - first] if passed.labels else None
        event.time = timestamp(txn.now) if time is None else time
        if event.type == "alarm":
            txn.undescribed.append(_undescribed(passed, event, record))
        elif opened := [one for one in record.setup.incidents if engine_id(one) == event.incident]:
            event.id, event.incident = cleared_id(opened[0].id), opened[0].id
        else:
            continue  # its alarm was held back, or has been accepted
        record = txn.emit(record, event)
        events.append(event)
    return record, events


def _undescribed(passed: Passed, alarm: Event, record: Record) -> UndescribedAlarm:
    """With no more rows than a ring holds, so that its account is the same however they were cut."""
    wanted = min(rows_wanted(alarm, passed.model.manifest), record.setup.ring + 1)
    first, chosen = alarm.index + 1 - wanted, list[int]()
    for at in passed.items_of[alarm.stream]:
        start, stop = passed.bounds[at : at + 2].tolist()
        offset = stop - int(passed.ends[at])
        if passed.positions[at] != REPLAY or alarm.index < passed.ends[at]:
            chosen += range(max(start, first + offset), min(stop, alarm.index + 1 + offset))
    times = [passed.labels[row] for row in chosen] if passed.labels else [None] * len(chosen)
    own = Recent(passed.rows.values[chosen], passed.outcome.expected[chosen], times)
    earlier = range(max(first, record.setup.ring_since), alarm.index + 1 - len(chosen))
    return UndescribedAlarm(alarm, passed.model, record.setup, earlier, own)
