"""The rows of one batch that share a model go through the engine together. This is the service's fast path.

Most streams just take their rows: a new head, an answer, and an entry for each row. Few have events.
"""

import logging
from collections.abc import Iterator
from itertools import groupby
from zlib import crc32

import numpy as np
from msgspec.structs import replace

from diffusum import engine
from diffusum.arrays import Floats, Ints
from diffusum.detectors import state as word
from diffusum.detectors.cusum import Segments
from diffusum.detectors.packing import pack, unpack
from diffusum.events import Event, Time
from diffusum.findings import Finding
from diffusum.manifest import AUTO_HASH
from diffusum.models.model import Model
from diffusum.service.problems import Problem
from diffusum.service.streams import entries, keeping
from diffusum.service.streams.draft import Draft
from diffusum.service.streams.intake import Lane, Taken
from diffusum.service.streams.jobs import Observe, Result
from diffusum.service.streams.records import Record, timestamp
from diffusum.service.streams.rings import places
from diffusum.service.streams.rows import as_array

log = logging.getLogger(__name__)

# The streams' states in one call to the engine. More would fall out of the processor's cache.
_WORDS_AT_ONCE = 400_000
_FEWEST_CHECKPOINT_ROWS, _CHECKPOINT_BYTES_A_ROW = 32, 48


class Pass:
    """Its streams either all have a baseline of their own, or none has."""

    def __init__(self, model: Model, first: Record) -> None:
        self.model, self._like, self._learns = model, first.setup, bool(first.learned)
        self._lanes: list[Lane] = []
        self._has_failed = False

    def takes_as_it_is(self, job: Observe, record: Record | None) -> bool:
        """Whether the stream belongs here with nothing to prepare, as nearly always."""
        if record is None or job.followers or job.refusal:
            return False
        setup, like = record.setup, self._like
        alike = setup.model_hash == like.model_hash and setup.model == like.model and setup.ring == like.ring
        fits = setup.features == like.features if like.model_hash == AUTO_HASH else setup.ring_tag != 0
        return (
            alike
            and fits
            and not setup.incidents
            and bool(record.learned) is self._learns
            and job.model in (None, like.model)
        )

    def add(self, position: int, lane: Lane, taken: Taken) -> None:
        taken.position = position
        if lane.taken is None:
            lane.taken = [taken]
            self._lanes.append(lane)
        else:
            lane.taken.append(taken)

    def run(self, draft: Draft, results: list[Result]) -> None:
        model = self.model
        size = max(
            _WORDS_AT_ONCE // (model.layout.words - model.layout.incident_words + self._learns * model.shape.words), 16
        )
        for start in range(0, len(self._lanes), size):
            self._run(self._lanes[start : start + size], draft, results)

    def _run(self, lanes: list[Lane], draft: Draft, results: list[Result]) -> None:
        """A user's own module may fail on some rows, in any way. Halving finds the streams whose rows they are."""
        try:
            run = _Run(self.model, lanes, draft, results)
        except Exception:
            if len(lanes) == 1:
                self._refuse(lanes[0], draft, results)
            for half in (lanes[: len(lanes) // 2], lanes[len(lanes) // 2 :]) if len(lanes) > 1 else ():
                self._run(half, draft, results)
        else:
            run.finish()

    def _refuse(self, lane: Lane, draft: Draft, results: list[Result]) -> None:
        if not self._has_failed:
            log.exception("model failed", extra={"model": self._like.model, "stream": lane.stream})
        self._has_failed = True
        for taken in lane.taken or ():
            results[taken.position] = Problem(
                "internal", f"Model {self._like.model!r} failed on these rows; see the service's log."
            )
        if lane.is_new:
            del draft.written[lane.stream]
            draft.checkpoints.discard(lane.stream)


class _Run:
    def __init__(self, model: Model, lanes: list[Lane], draft: Draft, results: list[Result]) -> None:
        self._lanes, self._draft, self._results, self._stamp = lanes, draft, results, timestamp(draft.now)
        self._records: list[Record] = [lane.record for lane in lanes]  # type: ignore[misc]
        self._width, self._ring = len(model.manifest.features), self._records[0].setup.ring
        self._parts, owners = self._segments()
        self._sizes = np.array([part.count for part in self._parts])
        self._bounds = np.r_[0, self._sizes.cumsum()]
        self._rows, self._labels = self._gathered()

        states = unpack([record.words for record in self._records], model.layout)
        learned = (
            as_array([record.learned for record in self._records], model.shape.words)
            if self._records[0].learned
            else None
        )
        segments = Segments(self._bounds, np.array(owners))
        self._outcome = engine.advance(model, engine.Streams(states, learned), self._rows, segments, bool(self._ring))
        self._owners, self._words = owners, pack(states, model.layout)
        self._learned = [b""] * len(lanes) if learned is None else [row.tobytes() for row in learned]

    def finish(self) -> None:
        found = {segment: list(group) for segment, group in groupby(self._outcome.findings, lambda one: one.segment)}
        records, lanes, written, results = self._records, self._lanes, self._draft.written, self._results
        now, stamp, words, learned = self._draft.now, self._stamp, self._words, self._learned
        before = np.array([record.count for record in records])
        raised: dict[int, list[Event]] = {}
        for segment, (part, owner, shown) in enumerate(zip(self._parts, self._owners, self._shown(), strict=True)):
            record, lane = records[owner], lanes[owner]
            if part.count and part.position >= 0:
                digest = crc32(part.rows, record.digest) if part.count <= self._ring else 0
                record = Record(
                    record.setup,
                    *shown,
                    now,
                    lane.last_time,
                    digest,
                    record.saved,
                    record.lineage,
                    words[owner],
                    learned[owner],
                )
                records[owner] = written[lane.stream] = record
            events = part.events + self._emit(owner, part, found[segment], raised) if segment in found else part.events
            if part.position >= 0:
                seen = stamp if part.count else record.seen
                results[part.position] = records[owner].answer(lane.stream, seen, part.count, part.duplicates, events)
        self._keep(before, raised)

    def _segments(self) -> tuple[list[Taken], list[int]]:
        """A stream's rows since its checkpoint are replayed ahead of its new ones, unless it has no new ones."""
        parts, owners = [], []
        for owner, (lane, record) in enumerate(zip(self._lanes, self._records, strict=True)):
            taken = lane.taken or []
            if record.behind and lane.count > record.count:
                rows = b"".join([entries.values_of(entry, self._width) for entry in record.behind])
                seconds = [entries.seconds_of(entry) for entry in record.behind]
                taken = [Taken(rows, len(seconds), 0, [None] * len(seconds), seconds, -1), *taken]
            parts += taken
            owners += [owner] * len(taken)
        return parts, owners

    def _gathered(self) -> tuple[engine.Rows, list[Time | None]]:
        """Only the sender's times count. With the service's own, a result would depend on when the rows were sent."""
        values = as_array([part.rows for part in self._parts], self._width)
        if not any(part.seconds for part in self._parts):
            return engine.Rows(values), []
        seconds = [second for part in self._parts for second in part.seconds or [np.nan] * part.count]
        return engine.Rows(values, np.array(seconds)), [
            label for part in self._parts for label in part.labels or [None] * part.count
        ]

    def _shown(self) -> Iterator[tuple[int, float, int, bool]]:
        headers = self._outcome.headers
        count, missing = (headers[:, at].astype(np.int64).tolist() for at in (word.COUNT, word.MISSING_CELLS))
        return zip(
            count, headers[:, word.STATISTIC].tolist(), missing, (self._outcome.learning > 0).tolist(), strict=True
        )

    def _emit(
        self, owner: int, part: Taken, findings: list[Finding], raised: dict[int, list[Event]]
    ) -> tuple[Event, ...]:
        """A replay has findings only if it runs otherwise than the rows first did, and then they were never told."""
        stream, events = self._lanes[owner].stream, []
        record = self._draft.rewrite(stream, self._records[owner])
        for finding in findings:
            time = part.labels[finding.row] if part.labels else None
            event = finding.event(
                stream, record.setup.model, record.setup.generation, self._stamp if time is None else time
            )
            # A gap that was accepted has been cleared already.
            if event.type == "alarm" or any(opened.id == event.incident for opened in record.setup.incidents):
                record = self._draft.emit(record, event)
                events.append(event)
        self._records[owner] = record
        raised.setdefault(owner, []).extend(event for event in events if event.type == "alarm")
        return tuple(events)

    def _keep(self, before: Ints, raised: dict[int, list[Event]]) -> None:
        """Put the new rows in their rings, and mark the streams that are due for a checkpoint."""
        draft, lanes, records, ring = self._draft, self._lanes, self._records, self._ring
        after = np.array([lane.count for lane in lanes])
        if not ring:
            draft.checkpoints.update(lanes[owner].stream for owner in np.flatnonzero(after > before))
            return
        owners = np.repeat(self._owners, self._sizes)
        indices = self._indices()
        kept = np.flatnonzero(indices >= np.maximum(before, after - ring)[owners])
        tags = np.array([record.setup.ring_tag for record in records])
        streams = [lanes[owner].stream for owner in owners[kept].tolist()]
        draft.rows.append((streams, places(tags[owners[kept]], indices[kept], ring), self._entries(kept, indices)))

        # Streams that report together are spread over the interval, by their tags.
        size_bytes = len(self._words[0]) + len(self._learned[0])
        interval = min(max(size_bytes // _CHECKPOINT_BYTES_A_ROW, _FEWEST_CHECKPOINT_ROWS), ring)
        saved, phases = np.array([record.saved for record in records]), tags % interval
        due = (after > before) & ((after + phases) // interval > (saved + phases) // interval)
        draft.checkpoints.update(lanes[owner].stream for owner in np.flatnonzero(due))
        for owner in np.flatnonzero(after - before > ring).tolist():  # no other replica can catch up from the ring
            records[owner] = draft.rewrite(lanes[owner].stream, records[owner])
        for owner, record in enumerate(records):
            if (record.setup.recordings and after[owner] > before[owner]) or owner in raised:
                fresh = self._entries(np.flatnonzero((owners == owner) & (indices >= before[owner])), indices)
                self._record_incidents(owner, raised.get(owner, []), fresh, int(before[owner]))

    def _record_incidents(self, owner: int, alarms: list[Event], fresh: list[bytes], before: int) -> None:
        draft, stream, record = self._draft, self._lanes[owner].stream, self._records[owner]
        setup = record.setup
        for alarm in alarms:
            setup = keeping.recording(setup, alarm, before - self._ring, draft.keeping)
        setup, copies = keeping.due(stream, setup, record.count, fresh, [alarm.id for alarm in alarms])
        if copies:
            draft.copies += copies
            draft.rewrite(stream, replace(record, setup=setup))

    def _indices(self) -> Ints:
        ends: Floats = self._outcome.headers[:, word.COUNT]
        return np.asarray(
            np.arange(self._bounds[-1]) + np.repeat(ends.astype(np.int64) - self._bounds[1:], self._sizes)
        )

    def _entries(self, chosen: Ints, indices: Ints) -> list[bytes]:
        return entries.entries_of(chosen, indices[chosen], self._rows, self._labels, self._outcome, self._draft.now)
