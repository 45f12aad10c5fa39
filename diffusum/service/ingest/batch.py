"""One model's batch of rows: as it is gathered, and with the engine's outcome."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from diffusum.bundle.model import Model
from diffusum.core.arrays import Floats, Ints
from diffusum.core.segments import Segments
from diffusum.engine import pipeline
from diffusum.engine.state_table import StateTable
from diffusum.events import Time
from diffusum.service.ingest.admission import Admitted
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.streams.records import Record
from diffusum.service.streams.rows import as_array

REPLAY = -1  # in place of a job's position


@dataclass
class Batch:
    """The rows for one pass through the engine, in order."""

    paused: bool
    items: list[tuple[int, str, Record, bytes, int]] = field(default_factory=list)
    """A job's position, its stream and that one's record, its new rows and their number."""
    admitted: dict[int, Admitted] = field(default_factory=dict)
    """By item, for those that didn't take the fast path."""
    timed: dict[int, tuple[Time | None, float]] = field(default_factory=dict)
    """By item, for those on the fast path: the time of its one row as sent, and in seconds."""

    def prepared(self) -> list[Record]:
        return list({id(record): record for record in (self.items[at][2] for at in self.admitted)}.values())

    def refresh_records(self, txn: Transaction, every: bool = True) -> dict[str, Record]:
        """A stream's record may have been rewritten since its first item. Each item gets the latest."""
        records = {}
        for at in range(len(self.items)) if every else self.admitted:
            position, stream, record, rows, count = self.items[at]
            records[stream] = txn.current(stream) or record
            self.items[at] = position, stream, records[stream], rows, count
        return records

    def of(self, streams: set[str]) -> "Batch":
        kept = [at for at, item in enumerate(self.items) if item[1] in streams]
        admitted = {new: self.admitted[old] for new, old in enumerate(kept) if old in self.admitted}
        timed = {new: self.timed[old] for new, old in enumerate(kept) if old in self.timed}
        return Batch(self.paused, [self.items[at] for at in kept], admitted, timed)


class ScoredBatch:
    """Constructing one advances the state table. Its sequences have an entry for each of the batch's items."""

    def __init__(self, model: Model, table: StateTable, batch: Batch) -> None:
        self.model, self.batch, self.slot_bytes = model, batch, table.slot_bytes
        self.positions, self.streams, self.records, packed, self.counts = zip(*batch.items, strict=True)
        self.is_one_row_each = self.counts.count(1) == len(self.counts) and REPLAY not in self.positions
        self.bounds = np.arange(len(packed) + 1) if self.is_one_row_each else np.cumsum((0, *self.counts))
        self.rows, self.labels = self._with_times(as_array(packed, len(model.manifest.features)))
        segments = Segments(self.bounds, np.array([record.slot.number for record in self.records]))
        step = pipeline.pass_over if batch.paused else pipeline.advance
        self.outcome = step(model, table.streams, self.rows, segments)
        self.ends = self.outcome.counts
        """Each stream's count after the item."""

    @cached_property
    def items_of(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for at, stream in enumerate(self.streams):
            found.setdefault(stream, []).append(at)
        return found

    @cached_property
    def items(self) -> Ints:
        """For each row, its item."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def indices(self) -> Ints:
        """For each row, its place in its stream."""
        if self.is_one_row_each:
            return self.ends - 1
        return np.asarray(np.arange(len(self.items)) + (self.ends - self.bounds[1:])[self.items])

    def _with_times(self, values: Floats) -> tuple[pipeline.Rows, list[Time | None]]:
        """Only the sender's times count. With the service's own, a result would depend on when the rows were sent."""
        batch = self.batch
        if not batch.timed and not any(admitted.seconds for admitted in batch.admitted.values()):
            return pipeline.Rows(values), []
        starts, seconds = self.bounds.tolist(), [np.nan] * len(values)
        labels: list[Time | None] = [None] * len(values)
        for at, (label, second) in batch.timed.items():
            labels[starts[at]], seconds[starts[at]] = label, second
        for at, admitted in batch.admitted.items():
            own = slice(starts[at], starts[at + 1])
            labels[own], seconds[own] = admitted.labels or labels[own], admitted.seconds or seconds[own]
        return pipeline.Rows(values, np.array(seconds)), labels
