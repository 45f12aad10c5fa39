"""Sorts a batch's rows by model, so that each model's go through the engine together. This is the fast path."""

import logging
from collections.abc import Iterator
from math import nan

from diffusum.bundle.manifest import AUTO_HASH
from diffusum.bundle.model import Model
from diffusum.engine.state_table import StateTable, table_for
from diffusum.events import Time
from diffusum.service.history import entries
from diffusum.service.ingest.admission import Admitted
from diffusum.service.ingest.batch import REPLAY, Batch, ScoredBatch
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
    """Split a fleet's queued requests into rounds, since the fast path needs each stream to appear only once."""
    start, seen = 0, set[str]()
    if len({job.stream for job in jobs}) < len(jobs) and not any(job.followers for job in jobs):
        for at, job in enumerate(jobs):
            if job.stream in seen and len(seen) >= _FEWEST_IN_A_ROUND:
                yield jobs[start:at]
                start, seen = at, set()
            seen.add(job.stream)
    yield jobs[start:]


class _Group:
    """One model's rows in a batch."""

    def __init__(self, model: Model, table: StateTable, batch: Batch, txn: Transaction) -> None:
        self.model, self.table, self.batch = model, table, batch
        self._ring, self._now = txn.retention.recent_rows, txn.now
        self._features, self._row_bytes = model.manifest.features, VALUE_BYTES * len(model.manifest.features)
        self.label: Time | None = None
        self.second = nan

    def fast_rows(self, job: Observe, record: Record) -> bytes | None:
        """The job's rows, if the stream has a slot and needs no lifecycle step, and they are complete and new."""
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


class Batches:
    def __init__(self, txn: Transaction, jobs: int) -> None:
        self.results: list[Result] = [None] * jobs
        self._transaction = txn
        self._groups: dict[tuple[str, int, bool, bool], _Group] = {}
        self._latest: dict[object, _Group] = {}
        self._replayed: set[str] = set()

    def add_fast_path(self, jobs: list[Observe]) -> Iterator[tuple[int, Observe]]:
        """Add the ordinary jobs, which skip the lifecycle checks, and yield the others."""
        txn = self._transaction
        if len({job.stream for job in jobs}) < len(jobs):
            yield from enumerate(jobs)
            return
        records = txn.stored if not txn.written else {**txn.stored, **txn.written}
        for position, job in enumerate(jobs):
            record = records[job.stream]
            group = self._latest.get(_group_key(record.setup)) if record else None
            if record and group and (rows := group.fast_rows(job, record)):
                if record.behind:
                    self._replay(group.batch, job.stream, record)
                if job.time is not None:
                    record.last_time = max(group.second, record.last_time)
                    group.batch.timed[len(group.batch.items)] = group.label, group.second
                group.batch.items.append((position, job.stream, record, rows, job.count))
            else:
                yield position, job

    def add(self, position: int, stream: str, record: Record, model: Model, admitted: Admitted) -> None:
        key = record.setup.model, id(model), bool(record.setup.learned_features), record.setup.paused
        if key not in self._groups:
            self._groups[key] = _Group(model, table_for(model, key[2]), Batch(key[3]), self._transaction)
        batch = self._groups[key].batch
        if not batch.paused:
            self._latest[_group_key(record.setup)] = self._groups[key]
        if record.behind and admitted.count and stream not in self._replayed:
            self._replay(batch, stream, record)
        batch.admitted[len(batch.items)] = admitted
        batch.items.append((position, stream, record, admitted.rows, admitted.count))

    def run(self) -> list[Result]:
        """Take the jobs that have been added since the last run through the engine."""
        for group in self._groups.values():
            model, table, batch = group.model, group.table, group.batch
            batch.refresh_records(self._transaction, every=False)
            if model.manifest.needs_autograd or not _assign_slots(table, batch.prepared()):
                self._run_on_copies(model, batch)
            else:
                finish(ScoredBatch(model, table, batch), self._transaction, self.results)
        self._groups, self._latest = {}, {}
        return self.results

    def _replay(self, batch: Batch, stream: str, record: Record) -> None:
        """A stream's rows since its checkpoint go ahead of its new ones."""
        rows, seconds = entries.replayed(record.behind, len(record.setup.features))
        self._replayed.add(stream)
        batch.admitted[len(batch.items)] = Admitted(rows, len(seconds), 0, None, seconds)
        batch.items.append((REPLAY, stream, record, rows, len(seconds)))

    def _run_on_copies(self, model: Model, batch: Batch) -> None:
        """A user's own module may fail on some rows, in any way. Halving finds the streams whose rows they are."""
        records = batch.refresh_records(self._transaction)
        for record in records.values():
            record.release_slot()
        held = [(record.state, record.learned) for record in records.values()]
        table = StateTable(model, bool(held[0][1]), len(records))
        _assign_slots(table, list(records.values()))
        try:
            scored = ScoredBatch(model, table, batch)
        except Exception:
            for record, (states, learned) in zip(records.values(), held, strict=True):
                record.slot, record.state, record.learned = None, states, learned
            streams = list(records)
            if len(streams) == 1:
                return self._refuse(batch)
            for half in (streams[: len(streams) // 2], streams[len(streams) // 2 :]):
                self._run_on_copies(model, batch.of(set(half)))
            return None
        finish(scored, self._transaction, self.results)
        for stream in records:
            if current := self._transaction.current(stream):
                current.release_slot()
        return None

    def _refuse(self, batch: Batch) -> None:
        txn, (_, stream, record, _, _) = self._transaction, batch.items[0]
        if not txn.failed:
            log.exception("model failed", extra={"model": record.setup.model, "stream": stream})
        txn.failed.add(stream)
        detail = f"Model {record.setup.model!r} failed on these rows; see the service's log."
        problem = Problem("internal", detail, field="x")
        for position in (item[0] for item in batch.items if item[0] != REPLAY):
            self.results[position] = problem
        if txn.stored[stream] is None and not record.count and not record.setup.arl_chosen:
            del txn.written[stream]  # which these rows had created
            txn.checkpoints.discard(stream)


def _group_key(setup: Setup) -> object:
    """There is a separate built-in model for each set of features and each time zone."""
    return (setup.features, setup.timezone) if setup.model_hash == AUTO_HASH else setup.model


def _assign_slots(table: StateTable, records: list[Record]) -> bool:
    """Give each stream a slot in the state table, if it has room."""
    unslotted = [record for record in records if not (record.slot and record.slot.table is table)]
    for record in unslotted:
        record.release_slot()
    states, learned = [record.state for record in unslotted], [record.learned for record in unslotted]
    slots = table.allocate(states, learned) if unslotted else []
    for record, slot in zip(unslotted, slots or (), strict=slots is not None):
        record.slot, record.state, record.learned = slot, b"", b""
    return slots is not None
