"""One model's rows go through the engine, and their streams get new heads, answers, events and entries."""

from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter
from zlib import crc32

import numpy as np
from msgspec.structs import astuple, replace

from diffusum import engine
from diffusum.arrays import Ints
from diffusum.detectors import state as word
from diffusum.detectors.cusum import Segments
from diffusum.events import Event, Time, cleared_id
from diffusum.findings import Finding
from diffusum.inputs.forms import unfolded
from diffusum.models.model import Model
from diffusum.service.streams import entries, keeping
from diffusum.service.streams.accounts import Untold
from diffusum.service.streams.draft import Draft
from diffusum.service.streams.excuses import Sieve, engine_id, misses
from diffusum.service.streams.herds import Herd
from diffusum.service.streams.intake import Taken
from diffusum.service.streams.jobs import Result
from diffusum.service.streams.records import Record, timestamp
from diffusum.service.streams.rings import RingRows
from diffusum.service.streams.rows import as_array
from diffusum.service.streams.views import PartlyAccepted
from diffusum.telling import Recent, rows_wanted

REPLAY = -1  # in place of a job's position
_RING_FIELDS = attrgetter("setup.ring_tag"), attrgetter("saved"), attrgetter("count")
_FEWEST_CHECKPOINT_ROWS, _CHECKPOINT_BYTES_A_ROW = 32, 32


@dataclass
class Parts:
    """The rows for one run, in order."""

    paused: bool
    items: list[tuple[int, str, Record, bytes, int]] = field(default_factory=list)
    """A job's position, its stream and that one's record, its new rows and their number."""
    taken: dict[int, Taken] = field(default_factory=dict)
    """All about the items that aren't routine."""
    timed: dict[int, tuple[Time | None, float]] = field(default_factory=dict)
    """The time of a routine item's one row, and what it means."""

    def prepared(self) -> list[Record]:
        return list({id(record): record for record in (self.items[at][2] for at in self.taken)}.values())

    def follow(self, draft: Draft, every: bool = True) -> dict[str, Record]:
        """A stream's record may have been rewritten since its first item. Each item gets the latest."""
        records = {}
        for at in range(len(self.items)) if every else self.taken:
            position, stream, record, rows, count = self.items[at]
            records[stream] = draft.current(stream) or record
            self.items[at] = position, stream, records[stream], rows, count
        return records

    def of(self, streams: set[str]) -> "Parts":
        kept = [at for at, item in enumerate(self.items) if item[1] in streams]
        taken, timed = (
            {new: own[old] for new, old in enumerate(kept) if old in own} for own in (self.taken, self.timed)
        )
        return Parts(self.paused, [self.items[at] for at in kept], taken, timed)  # type: ignore[arg-type]


class Run:
    """Making one advances the herd. `finish` then changes the records in place, and the draft."""

    def __init__(self, model: Model, herd: Herd, parts: Parts, draft: Draft) -> None:
        self._parts, self._draft, self._stamp, self._ring = (
            parts,
            draft,
            timestamp(draft.now),
            draft.keeping.recent_rows,
        )
        self._positions, self._streams, self._records, self._packed, self._counts = zip(*parts.items, strict=True)
        self._sizes, self._seat_bytes = np.array(self._counts), herd.seat_bytes
        self._bounds = np.zeros(len(self._sizes) + 1, np.int64)
        self._sizes.cumsum(out=self._bounds[1:])
        self._rows, self._labels = self._gathered(len(model.manifest.features))
        segments = Segments(self._bounds, np.array([record.seat.number for record in self._records]))
        self._outcome = (engine.pass_over if parts.paused else engine.advance)(
            model, herd.streams, self._rows, segments
        )
        self._model = model

    def finish(self, results: list[Result]) -> None:
        draft, stamp, now, ring = self._draft, self._stamp, self._draft.now, self._ring
        headers, taken = self._outcome.headers, self._parts.taken
        found = {segment: list(group) for segment, group in groupby(self._outcome.findings, lambda one: one.segment)}
        special = found.keys() | taken.keys() | {at + 1 for at in found if self._positions[at] == REPLAY}
        ends = headers[:, word.COUNT].astype(np.int64)
        self._raised: dict[str, list[Event]] = {}
        self._segments_of: dict[str, list[int]] = {}
        self._ends = ends
        self._note_missing(headers[:, word.MISSING_CELLS])
        shown = (
            ends.tolist(),
            headers[:, word.STATISTIC].tolist(),
            headers[:, word.MISSING_CELLS].astype(np.int64).tolist(),
            (self._outcome.learning > 0).tolist(),
        )
        written = draft.written
        for at, (position, stream, record, rows, size), count, statistic, missing, learning in zip(
            range(len(ends)), self._parts.items, *shown, strict=True
        ):
            if at in special:
                record = written.get(stream) or record
            if size and position != REPLAY:
                record.count, record.statistic, record.missing, record.learning = count, statistic, missing, learning
                record.last_seen, record.digest, record.behind = (
                    now,
                    crc32(rows, record.digest) if size <= ring else 0,
                    (),
                )
                written[stream] = record
            if at not in special:
                results[position] = record.answer(stream, stamp, size, 0, ())
            elif answer := self._finish_specially(at, record, taken.get(at), found.get(at, [])):
                results[position] = answer
        self._keep(ends)

    def _finish_specially(self, at: int, record: Record, taken: Taken | None, findings: list[Finding]) -> Result:
        """A replay has findings only if it runs otherwise than the rows first did, and then they were never told."""
        draft, stream, size, events = self._draft, self._streams[at], self._counts[at], list[Event]()
        if taken and size:
            record.last_time = max(record.last_time, taken.last_time)
        first = int(self._ends[at]) - size
        found = [one.event(stream, record.setup.model, record.setup.generation, None) for one in findings]
        quiet = taken.quiet_rows if taken else 0
        if self._positions[at] != REPLAY and (record.setup.held or (found and (quiet or record.setup.excuses))):
            record, found = self._sifted(at, record, found, first, quiet)
        record = draft.rewrite(stream, record) if findings else record
        for event in found:
            time = self._labels[self._bounds[at] + event.index - first] if self._labels else None
            event.time = self._stamp if time is None else time
            if event.type == "alarm":
                draft.untold.append(self._untold(event, record))
            elif opened := [one for one in record.setup.incidents if engine_id(one) == event.incident]:
                event.id, event.incident = cleared_id(opened[0].id), opened[0].id
            else:
                continue  # its alarm was held back, or has been accepted
            record = draft.emit(record, event)
            events.append(event)
        if alarms := [event for event in events if event.type == "alarm"]:
            self._raised.setdefault(stream, []).extend(alarms)
        if self._positions[at] == REPLAY:
            return None
        earlier, duplicates = (taken.events, taken.duplicates) if taken else ((), 0)
        answer = record.answer(stream, record.seen, size, duplicates, (*earlier, *events))
        if taken and (taken.skipped or taken.ignored):
            return PartlyAccepted(*astuple(answer) + (taken.skipped, taken.ignored))  # noqa: RUF005
        return answer

    def _sifted(
        self, at: int, record: Record, found: list[Event], first: int, quiet: int
    ) -> tuple[Record, list[Event]]:
        own, sieve = slice(*self._bounds[at : at + 2]), Sieve(record.setup, first + quiet)
        x, expected = self._rows.values[own], self._outcome.expected[own]
        found = sieve.sift(found, misses(x, *unfolded(x, expected[:, 0], expected[:, 1])), first)
        setup = replace(record.setup, held=tuple(sieve.held))
        return self._draft.rewrite(self._streams[at], replace(record, setup=setup)), found

    def _untold(self, alarm: Event, record: Record) -> Untold:
        """With no more rows than a ring holds, so that its account is the same however they were cut."""
        if not self._segments_of:
            for at, stream in enumerate(self._streams):
                self._segments_of.setdefault(stream, []).append(at)
        first = alarm.index + 1 - min(rows_wanted(alarm), self._ring + 1)
        chosen: list[int] = []
        for at in self._segments_of[alarm.stream]:
            start, stop = self._bounds[at : at + 2].tolist()
            offset = stop - int(self._ends[at])
            if self._positions[at] != REPLAY or alarm.index < self._ends[at]:
                chosen += range(max(start, first + offset), min(stop, alarm.index + 1 + offset))
        times = [self._labels[row] for row in chosen] if self._labels else [None] * len(chosen)
        own = Recent(self._rows.values[chosen], self._outcome.expected[chosen], times)
        earlier = range(max(first, record.setup.ring_since), alarm.index + 1 - len(chosen))
        return Untold(alarm, self._model, record.setup, earlier, own)

    def _gathered(self, width: int) -> tuple[engine.Rows, list[Time | None]]:
        """Only the sender's times count. With the service's own, a result would depend on when the rows were sent."""
        values, parts = as_array(self._packed, width), self._parts
        if not parts.timed and not any(taken.seconds for taken in parts.taken.values()):
            return engine.Rows(values), []
        starts, seconds = self._bounds.tolist(), [np.nan] * len(values)
        labels: list[Time | None] = [None] * len(values)
        for at, (label, second) in parts.timed.items():
            labels[starts[at]], seconds[starts[at]] = label, second
        for at, taken in parts.taken.items():
            own = slice(starts[at], starts[at + 1])
            labels[own], seconds[own] = taken.labels or labels[own], taken.seconds or seconds[own]
        return engine.Rows(values, np.array(seconds)), labels

    def _note_missing(self, totals: np.ndarray) -> None:
        latest = {self._streams[at]: at for at in totals.nonzero()[0].tolist() if self._counts[at]}
        for stream, at in latest.items():
            self._draft.missing[stream] += int(totals[at]) - self._records[at].missing

    def _keep(self, ends: Ints) -> None:
        """Put the new rows in their rings, and mark the streams that are due for a checkpoint."""
        draft, streams, ring = self._draft, self._streams, self._ring
        new = (self._sizes > 0) & (np.array(self._positions) != REPLAY)
        if not ring:
            draft.checkpoints.update(streams[at] for at in new.nonzero()[0].tolist())
            return
        records = (
            [draft.written.get(stream) or record for stream, record in zip(streams, self._records, strict=True)]
            if self._parts.taken or self._outcome.findings
            else self._records
        )
        tags, saved, after = (np.fromiter(map(field, records), np.int64, len(records)) for field in _RING_FIELDS)
        segments = np.repeat(np.arange(len(ends)), self._sizes)
        indices = np.arange(len(segments)) + (ends - self._bounds[1:])[segments]
        kept = (new[segments] & (indices >= (after - ring)[segments])).nonzero()[0]
        draft.rows.append(
            RingRows(streams, segments[kept], tags[segments[kept]], indices[kept], ring, self._entries(kept, indices))
        )

        # Streams that report together are spread over the interval, by their tags.
        interval = min(max(self._seat_bytes // _CHECKPOINT_BYTES_A_ROW, _FEWEST_CHECKPOINT_ROWS), ring)
        due = new & ((after + tags % interval) // interval > (saved + tags % interval) // interval)
        draft.checkpoints.update([streams[at] for at in due.nonzero()[0].tolist()])
        recorded = {stream for stream, record in zip(streams, records, strict=True) if record.setup.recordings}
        if recorded := recorded | self._raised.keys():
            rows_of: dict[str, list[Ints]] = {stream: [indices[:0]] for stream in recorded}
            for at in (at for at, stream in enumerate(streams) if stream in recorded and new[at]):
                rows_of[streams[at]].append(np.arange(self._bounds[at], self._bounds[at + 1]))
            for stream, own in rows_of.items():
                self._record_incidents(stream, np.concatenate(own), indices)

    def _record_incidents(self, stream: str, own_rows: Ints, indices: Ints) -> None:
        draft, record = self._draft, self._draft.current(stream)
        assert record
        setup, before = record.setup, record.count - len(own_rows)
        for alarm in self._raised.get(stream, ()):
            setup = keeping.recording(setup, alarm, before - self._ring, draft.keeping)
        if keeping.any_due(setup, record.count):
            setup, copies = keeping.due(stream, setup, record.count, self._entries(own_rows, indices).each())
            draft.copies += copies
        if setup is not record.setup:
            draft.rewrite(stream, replace(record, setup=setup))

    def _entries(self, chosen: Ints, indices: Ints) -> entries.Entries:
        return entries.entries_of(chosen, indices[chosen], self._rows, self._labels, self._outcome, self._draft.now)
