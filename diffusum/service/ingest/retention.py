"""Puts a pass's new rows in their rings and with their incidents, and marks the streams due for a checkpoint."""

from collections.abc import Mapping, Sequence
from itertools import compress
from operator import attrgetter

import numpy as np
from msgspec.structs import replace

from diffusum.core.arrays import Ints
from diffusum.events import Event
from diffusum.service.history import recordings
from diffusum.service.history.entries import Entries, entries_of
from diffusum.service.history.ring_buffer import RingRows
from diffusum.service.ingest.batch import REPLAY, ScoredBatch
from diffusum.service.lifecycle.transaction import Transaction

_RING_FIELDS = attrgetter("setup.ring_tag"), attrgetter("saved"), attrgetter("count")
_FEWEST_CHECKPOINT_ROWS, _CHECKPOINT_BYTES_A_ROW = 64, 32


def retain(scored: ScoredBatch, txn: Transaction, raised: Mapping[str, Sequence[Event]]) -> None:
    streams, records, ring = scored.streams, scored.records, txn.retention.recent_rows
    if not ring:
        txn.checkpoints.update(compress(streams, _are_new(scored)))
        return
    if txn.checkpoints:  # else no record has been rewritten
        records = tuple(txn.written.get(stream) or record for stream, record in zip(streams, records, strict=True))
    tags, saved, after = (np.fromiter(map(field, records), np.int64, len(records)) for field in _RING_FIELDS)

    # Streams that report together are spread over the interval, by their tags.
    interval = min(max(scored.slot_bytes // _CHECKPOINT_BYTES_A_ROW, _FEWEST_CHECKPOINT_ROWS), ring)
    due = after - saved > (after + tags % interval) % interval
    if scored.is_one_row_each:
        txn.rows.append(RingRows(streams, scored.bounds[:-1], tags, scored.indices, ring, _entries(scored, None, txn)))
    else:
        new, items = np.array(_are_new(scored)), scored.items
        kept = (new[items] & (scored.indices >= (after - ring)[items])).nonzero()[0]
        entries = _entries(scored, kept, txn)
        txn.rows.append(RingRows(streams, items[kept], tags[items[kept]], scored.indices[kept], ring, entries))
        due &= new
    txn.checkpoints.update([streams[at] for at in due.nonzero()[0].tolist()])

    copying = {
        stream
        for stream, record in zip(streams, records, strict=True)
        if record.setup.recordings and recordings.any_due(record.setup, record.count)
    }
    for stream in copying | raised.keys():
        _record_incidents(scored, txn, stream, raised.get(stream, ()))


def _are_new(scored: ScoredBatch) -> list[bool]:
    return [count > 0 and position != REPLAY for position, count in zip(scored.positions, scored.counts, strict=True)]


def _record_incidents(scored: ScoredBatch, txn: Transaction, stream: str, alarms: Sequence[Event]) -> None:
    record = txn.current(stream)
    assert record
    own = [at for at in scored.items_of[stream] if scored.positions[at] != REPLAY]
    setup, before = record.setup, record.count - sum(scored.counts[at] for at in own)
    for alarm in alarms:
        setup = recordings.recording(setup, alarm, before - setup.ring, txn.retention)
    if own and recordings.any_due(setup, record.count):
        rows = np.concatenate([np.arange(scored.bounds[at], scored.bounds[at + 1]) for at in own])
        setup, copies = recordings.due(stream, setup, record.count, _entries(scored, rows, txn).each())
        txn.copies += copies
    if setup is not record.setup:
        txn.rewrite(stream, replace(record, setup=setup))


def _entries(scored: ScoredBatch, chosen: Ints | None, txn: Transaction) -> Entries:
    return entries_of(chosen, scored.indices, scored.rows, scored.labels, scored.outcome, txn.now)
