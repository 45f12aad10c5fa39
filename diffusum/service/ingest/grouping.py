"""Sorts a batch's rows by model, so that each model's go through the engine together. This is the fast path."""

import logging
from collections.abc import Iterator
from math import nan

from diffusum.bundle.manifest import AUTO_HASH
from diffusum.bundle.model import Model
from diffusum.engine.state_table import StateTable, table_for
from diffusum.events import Time
from diffusum.service.history import entries
from diffusum.service.ingest.admission import Taken
from diffusum.service.ingest.batch import REPLAY, Parts, Passed
from diffusum.service.ingest.results import finish
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.problems import Problem
from diffusum.service.streams.jobs import Observe, Result
from diffusum.service.streams.records import NEVER, Record, Setup
from diffusum.service.streams.rows import VALUE_BYTES, packed_if_plain

log = logging.getLogger(__name__)

_SKEW_S = 3600
_FEWEST_IN_A_ROUND = 200  # below which a pass's fixed cost outweighs what the fast path saves


def in_rounds(jobs: list[Observe]) -> Iterator[list[Observe]]:
    """A fleet's waiting requests are taken one by one, since only a stream that comes once can be routine."""
    start, seen = 0, set[str]()
    if len({job.stream for job in jobs}) < len(jobs) and not any(job.followers for job in jobs):
        for at, job in enumerate(jobs):
            if job.stream in seen and len(seen) >= _FEWEST_IN_A_ROUND:
                yield jobs[start:at]
                start, seen = at, set()
            seen.add(job.stream)
    yield jobs[start:]


class _Lane:
    """One model's rows in a batch."""

    def __init__(self, model: Model, table: StateTable, parts: Parts, txn: Transaction) -> None:
        self.model, self.table, self.parts = model, table, parts
        self._ring, self._now = txn.retention.recent_rows, txn.now
        self._features, self._row_bytes = model.manifest.features, VALUE_BYTES * len(model.manifest.features)
        self.label: Time | None = None
        self.second = nan

    def routine_rows(self, job: Observe, record: Record) -> bytes | None:
        """The job's rows, if its stream is seated and needs no rule, and they are whole, its next, and new by time."""
        setup, slot, rows, time, options = record.setup, record.slot, job.rows, job.time, job.options
        if not slot or slot.table is not self.table or setup.ring != self._ring:
            return None
        if (setup.incidents and setup.status == "silent") or setup.held or setup.paused or job.refusal:
            return None
        if (job.seq is not None and job.seq != record.count) or (job.model is not None and job.model != setup.model):
            return None
        if time is not None:
            time = time[0] if isinstance(time, list) else time
            if time != self.label:  # a fleet's rows mostly share one
                self.label, self.second = time, self.model.preprocessor.clock.second(time)
            if job.count > 1 or not self.second > (record.last_time if job.by_time else NEVER):
                return None
        elif job.by_time:
            return None
        if options and (options.silent_after_s and not setup.silent_after_s):
            return None
        if options and time is not None and not (options.warm_up * setup.created <= self.second <= self._now + _SKEW_S):
            return None
        if type(rows) is bytes:
            return rows if len(rows) == job.count * self._row_bytes else None
        return packed_if_plain(rows[0], self._features) if job.count == 1 else None


class Passes:
    def __init__(self, txn: Transaction, jobs: int) -> None:
        self.results: list[Result] = [None] * jobs
        self._transaction = txn
        self._passes: dict[tuple[str, int, bool, bool], _Lane] = {}
        self._latest: dict[object, _Lane] = {}
        self._replayed: set[str] = set()

    def without_routine(self, jobs: list[Observe]) -> Iterator[tuple[int, Observe]]:
        """Adds the jobs for which the rules would have nothing to do, as nearly always, and gives the others."""
        txn = self._transaction
        if len({job.stream for job in jobs}) < len(jobs):
            yield from enumerate(jobs)
            return
        records = txn.stored if not txn.written else {**txn.stored, **txn.written}
        for position, job in enumerate(jobs):
            record = records[job.stream]
            lane = self._latest.get(_lane_key(record.setup)) if record else None
            if record and lane and (rows := lane.routine_rows(job, record)):
                if record.behind:
                    self._replay(lane.parts, job.stream, record)
                if job.time is not None:
                    record.last_time = max(lane.second, record.last_time)
                    lane.parts.timed[len(lane.parts.items)] = lane.label, lane.second
                lane.parts.items.append((position, job.stream, record, rows, job.count))
            else:
                yield position, job

    def add(self, position: int, stream: str, record: Record, model: Model, taken: Taken) -> None:
        key = record.setup.model, id(model), bool(record.setup.learned_features), record.setup.paused
        if key not in self._passes:
            self._passes[key] = _Lane(model, table_for(model, key[2]), Parts(key[3]), self._transaction)
        parts = self._passes[key].parts
        if not parts.paused:
            self._latest[_lane_key(record.setup)] = self._passes[key]
        if record.behind and taken.count and stream not in self._replayed:
            self._replay(parts, stream, record)
        parts.taken[len(parts.items)] = taken
        parts.items.append((position, stream, record, taken.rows, taken.count))

    def run(self) -> list[Result]:
        for lane in self._passes.values():
            model, table, parts = lane.model, lane.table, lane.parts
            parts.follow(self._transaction, every=False)
            if model.manifest.needs_autograd or not _have_slots(table, parts.prepared()):
                self._run_on_copies(model, parts)
            else:
                finish(Passed(model, table, parts), self._transaction, self.results)
        return self.results

    def _replay(self, parts: Parts, stream: str, record: Record) -> None:
        """A stream's rows since its checkpoint go ahead of its new ones."""
        rows, seconds = entries.replayed(record.behind, len(record.setup.features))
        self._replayed.add(stream)
        parts.taken[len(parts.items)] = Taken(rows, len(seconds), 0, None, seconds)
        parts.items.append((REPLAY, stream, record, rows, len(seconds)))

    def _run_on_copies(self, model: Model, parts: Parts) -> None:
        """A user's own module may fail on some rows, in any way. Halving finds the streams whose rows they are."""
        records = parts.follow(self._transaction)
        for record in records.values():
            record.release_slot()
        held = [(record.words, record.learned) for record in records.values()]
        table = StateTable(model, bool(held[0][1]), len(records))
        _have_slots(table, list(records.values()))
        try:
            passed = Passed(model, table, parts)
        except Exception:
            for record, (words, learned) in zip(records.values(), held, strict=True):
                record.slot, record.words, record.learned = None, words, learned
            streams = list(records)
            if len(streams) == 1:
                return self._refuse(parts)
            for half in (streams[: len(streams) // 2], streams[len(streams) // 2 :]):
                self._run_on_copies(model, parts.of(set(half)))
            return None
        finish(passed, self._transaction, self.results)
        for stream in records:
            if current := self._transaction.current(stream):
                current.release_slot()
        return None

    def _refuse(self, parts: Parts) -> None:
        txn, (_, stream, record, _, _) = self._transaction, parts.items[0]
        if not txn.failed:
            log.exception("model failed", extra={"model": record.setup.model, "stream": stream})
        txn.failed.add(stream)
        problem = Problem(
            "internal", f"Model {record.setup.model!r} failed on these rows; see the service's log.", field="x"
        )
        for position in (item[0] for item in parts.items if item[0] != REPLAY):
            self.results[position] = problem
        if txn.stored[stream] is None and not record.count and not record.setup.arl_chosen:
            del txn.written[stream]  # which these rows had created
            txn.checkpoints.discard(stream)


def _lane_key(setup: Setup) -> object:
    """The built-in model is another for each set of features."""
    return setup.features if setup.model_hash == AUTO_HASH else setup.model


def _have_slots(table: StateTable, records: list[Record]) -> bool:
    """Give each stream a seat in the herd, if it has room."""
    standing = [record for record in records if not (record.slot and record.slot.table is table)]
    for record in standing:
        record.release_slot()
    slots = (
        table.slot([record.words for record in standing], [record.learned for record in standing]) if standing else []
    )
    for record, slot in zip(standing, slots or (), strict=slots is not None):
        record.slot, record.words, record.learned = slot, b"", b""
    return slots is not None
