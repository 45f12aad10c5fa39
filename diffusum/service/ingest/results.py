"""After a pass through the engine, its streams get new heads, events and results. Records are changed in place."""

from collections import defaultdict
from itertools import groupby
from typing import Any
from zlib import crc32

from msgspec.structs import astuple

from diffusum.events import Event
from diffusum.service.ingest.admission import Admitted
from diffusum.service.ingest.batch import REPLAY, ScoredBatch
from diffusum.service.ingest.emission import raise_events
from diffusum.service.ingest.retention import retain
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.streams.jobs import Result
from diffusum.service.streams.records import Record, timestamp
from diffusum.service.streams.views import Accepted, PartlyAccepted

_FAST_PATH = Admitted(b"", 0, 0)


def finish(scored: ScoredBatch, txn: Transaction, results: list[Result]) -> None:
    outcome, admitted, written = scored.outcome, scored.batch.admitted, txn.written
    now, stamp, ring = txn.now, timestamp(txn.now), txn.retention.recent_rows
    found = {at: list(group) for at, group in groupby(outcome.findings, lambda one: one.segment)}
    special = found.keys() | admitted.keys() | {at + 1 for at in found if scored.positions[at] == REPLAY}
    raised: dict[str, list[Event]] = defaultdict(list)
    heads = [part.tolist() for part in (outcome.counts, outcome.statistics, outcome.missing_cells, outcome.learning)]
    for at, (position, stream, record, rows, size), count, statistic, missing, learning in zip(
        range(len(scored.counts)), scored.batch.items, *heads, strict=True
    ):
        if at in special:
            record = written.get(stream) or record
        if size and position != REPLAY:
            if missing != record.missing:
                txn.missing[stream] += missing - record.missing
            record.count, record.statistic, record.missing, record.learning = count, statistic, missing, learning
            record.digest = crc32(rows, record.digest) if size <= ring else 0
            record.last_seen, record.behind, written[stream] = now, (), record
        if at not in special:
            results[position] = record.result(stream, stamp, size, 0, ())
            continue
        own, events = admitted.get(at, _FAST_PATH), list[Event]()
        record.last_time = max(record.last_time, own.last_time) if size else record.last_time
        if at in found or (size and record.setup.held):
            record, events = raise_events(scored, at, record, found.get(at, ()), txn)
            raised[stream] += [event for event in events if event.type == "alarm"]
        if position != REPLAY:
            results[position] = _result(stream, record, size, own, events)
    retain(scored, txn, raised)


def _result(stream: str, record: Record, size: int, admitted: Admitted, events: list[Event]) -> Accepted:
    result = record.result(stream, record.seen, size, admitted.duplicates, (*admitted.events, *events))
    if not (admitted.skipped or admitted.ignored):
        return result
    fields: tuple[Any, ...] = (*astuple(result), admitted.skipped, admitted.ignored)
    return PartlyAccepted(*fields)
