"""Sorts a batch's rows by model, so that each model's go through the engine together. This is the fast path."""

import logging
from collections.abc import Iterator
from math import nan

from diffusum.events import Time
from diffusum.models.model import Model
from diffusum.service.problems import Problem
from diffusum.service.streams import entries
from diffusum.service.streams.draft import Draft
from diffusum.service.streams.herds import Herd, herd_of
from diffusum.service.streams.intake import Taken
from diffusum.service.streams.jobs import Observe, Result
from diffusum.service.streams.records import NEVER, Record
from diffusum.service.streams.rows import VALUE_BYTES
from diffusum.service.streams.run import REPLAY, Parts, Run

log = logging.getLogger(__name__)


class Passes:
    def __init__(self, draft: Draft, jobs: int) -> None:
        self.results: list[Result] = [None] * jobs
        self._draft = draft
        self._passes: dict[tuple[str, int, bool, bool], tuple[Model, Herd, Parts]] = {}
        self._latest: dict[str, tuple[Model, Herd, Parts]] = {}
        self._replayed: set[str] = set()

    def without_routine(self, jobs: list[Observe]) -> Iterator[tuple[int, Observe]]:
        """Adds the jobs for which the rules would have nothing to do, as nearly always, and gives the others.

        A routine job is its stream's only one, brings just the next rows, and its stream has a seat and no incident.
        """
        draft, name, ring = self._draft, None, self._draft.keeping.recent_rows
        if len({job.stream for job in jobs}) < len(jobs):
            yield from enumerate(jobs)
            return
        label: Time | None
        records = draft.stored if not draft.written else {**draft.stored, **draft.written}
        for position, job in enumerate(jobs):
            record = records[job.stream]
            if record is None or (record.setup.model != name and record.setup.model not in self._latest):
                name = None
                yield position, job
                continue
            setup, seat, rows, time = record.setup, record.seat, job.rows, job.time
            if setup.model != name:
                name, (model, herd, parts) = setup.model, self._latest[setup.model]
                row_bytes, second_of = VALUE_BYTES * len(model.manifest.features), model.front.clock.second
                label, second = None, nan
            if time != label and not isinstance(time, list):
                label, second = time, second_of(time)
            settled = (
                seat
                and seat.herd is herd
                and setup.ring == ring
                and not (setup.incidents or setup.held or setup.paused)
            )
            whole = type(rows) is bytes and len(rows) == job.count * row_bytes and not job.refusal
            in_turn = (job.seq is None or job.seq == record.count) and (job.model is None or job.model == name)
            earliest = record.last_time if job.by_time else NEVER
            timely = not job.by_time if time is None else job.count == 1 and time == label and second > earliest
            if settled and whole and in_turn and timely:
                if record.behind:
                    self._replay(parts, job.stream, record)
                if time is not None:
                    record.last_time = max(second, record.last_time)
                    parts.timed[len(parts.items)] = label, second
                parts.items.append((position, job.stream, record, rows, job.count))  # type: ignore[arg-type]
            else:
                name = None
                yield position, job

    def add(self, position: int, stream: str, record: Record, model: Model, taken: Taken) -> None:
        key = record.setup.model, id(model), bool(record.setup.learned_features), record.setup.paused
        if key not in self._passes:
            self._passes[key] = model, herd_of(model, key[2]), Parts(key[3])
        parts = self._passes[key][2]
        if not parts.paused:
            self._latest[key[0]] = self._passes[key]
        if record.behind and taken.count and stream not in self._replayed:
            self._replay(parts, stream, record)
        parts.taken[len(parts.items)] = taken
        parts.items.append((position, stream, record, taken.rows, taken.count))

    def run(self) -> list[Result]:
        for model, herd, parts in self._passes.values():
            parts.follow(self._draft, every=False)
            if model.manifest.needs_autograd or not _seated(herd, parts.prepared()):
                self._run_on_copies(model, parts)
            else:
                Run(model, herd, parts, self._draft).finish(self.results)
        return self.results

    def _replay(self, parts: Parts, stream: str, record: Record) -> None:
        """A stream's rows since its checkpoint go ahead of its new ones."""
        rows, seconds = entries.replayed(record.behind, len(record.setup.features))
        self._replayed.add(stream)
        parts.taken[len(parts.items)] = Taken(rows, len(seconds), 0, None, seconds)
        parts.items.append((REPLAY, stream, record, rows, len(seconds)))

    def _run_on_copies(self, model: Model, parts: Parts) -> None:
        """A user's own module may fail on some rows, in any way. Halving finds the streams whose rows they are."""
        records = parts.follow(self._draft)
        for record in records.values():
            record.leave_seat()
        held = [(record.words, record.learned) for record in records.values()]
        herd = Herd(model, bool(held[0][1]), len(records))
        _seated(herd, list(records.values()))
        try:
            run = Run(model, herd, parts, self._draft)
        except Exception:
            for record, (words, learned) in zip(records.values(), held, strict=True):
                record.seat, record.words, record.learned = None, words, learned
            streams = list(records)
            if len(streams) == 1:
                return self._refuse(parts)
            for half in (streams[: len(streams) // 2], streams[len(streams) // 2 :]):
                self._run_on_copies(model, parts.of(set(half)))
            return None
        run.finish(self.results)
        for stream in records:
            if current := self._draft.current(stream):
                current.leave_seat()
        return None

    def _refuse(self, parts: Parts) -> None:
        draft, (_, stream, record, _, _) = self._draft, parts.items[0]
        if not draft.failed:
            log.exception("model failed", extra={"model": record.setup.model, "stream": stream})
        draft.failed.add(stream)
        problem = Problem("internal", f"Model {record.setup.model!r} failed on these rows; see the service's log.")
        for position in (item[0] for item in parts.items if item[0] != REPLAY):
            self.results[position] = problem
        if draft.stored[stream] is None and not record.count and not record.setup.arl_chosen:
            del draft.written[stream]  # which these rows had created
            draft.checkpoints.discard(stream)


def _seated(herd: Herd, records: list[Record]) -> bool:
    """Give each stream a seat in the herd, if it has room."""
    standing = [record for record in records if not (record.seat and record.seat.herd is herd)]
    for record in standing:
        record.leave_seat()
    seats = (
        herd.seat([record.words for record in standing], [record.learned for record in standing]) if standing else []
    )
    for record, seat in zip(standing, seats or (), strict=seats is not None):
        record.seat, record.words, record.learned = seat, b"", b""
    return seats is not None
