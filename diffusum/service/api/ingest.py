"""Observations, whichever way they came: decode, check the limits, hand to the batcher."""

import asyncio
import math
import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import starmap
from urllib.parse import parse_qsl

import msgspec

from diffusum.service.api import binary, decoding
from diffusum.service.api.binary import NPY_MAGIC
from diffusum.service.api.decoding import Fleet, check_stream_id
from diffusum.service.api.wire import Observation, Seq, StreamDefaults, StreamObservation
from diffusum.service.ingest.admission import untimed
from diffusum.service.problems import Problem
from diffusum.service.runtime.batcher import Batcher
from diffusum.service.settings import Settings
from diffusum.service.streams.jobs import IngestOptions, Observe, Result
from diffusum.service.streams.rows import Rows, as_rows, packer

# A refusal for an entry that never reached the batcher, or None where the next job's result belongs.
Refusals = list[tuple[str | None, Problem] | None]
_DECODE_IN_THREAD_BYTES = 2**20


class Defaults(msgspec.Struct, frozen=True):
    """The query string, which is how a binary body gives these."""

    model: str | None = None
    seq: Seq | None = None

    @staticmethod
    @lru_cache(maxsize=64)
    def parse(query: bytes) -> "Defaults":
        try:
            return msgspec.convert(dict(parse_qsl(query.decode("latin-1"))), Defaults, strict=False)
        except msgspec.ValidationError as error:
            raise Problem("invalid", f"In the query: {error}.", field="seq") from None


class Ingest:
    def __init__(self, batcher: Batcher, settings: Settings) -> None:
        self._batcher, self._max_rows, self._max_entries = batcher, settings.max_rows, settings.max_entries

    async def submit(
        self, stream: str | None, body: bytes, defaults: Defaults
    ) -> tuple[list[Observe], Refusals | None, asyncio.Future[list[Result]]]:
        """Queue a body for one stream, or with `stream` None for many."""
        decode: Callable[..., tuple[list[Observe], Refusals | None]] = self._many if stream is None else self._one
        if len(body) > _DECODE_IN_THREAD_BYTES and not body.startswith(NPY_MAGIC):
            check_brackets(body, self._max_rows)
            jobs, refusals = await asyncio.to_thread(decode, stream, body, defaults)
        else:
            jobs, refusals = decode(stream, body, defaults)
        return jobs, refusals, self._batcher.submit(jobs, len(body))

    def _one(self, stream: str, body: bytes, defaults: Defaults) -> tuple[list[Observe], None]:
        if body.startswith(NPY_MAGIC):
            array = binary.decode_npy(body)
            job = binary.job_for_one(stream, array, defaults.model, defaults.seq)
        else:
            job = _job(stream, decoding.decode(body, Observation), defaults)
            job.seq = defaults.seq if job.seq is None else job.seq
        check_rows(job.count, self._max_rows)
        return [job], None

    def _many(self, _: None, body: bytes, defaults: Defaults) -> tuple[list[Observe], Refusals | None]:
        if body.startswith(NPY_MAGIC):
            array = binary.decode_npy(body)
            if array.dtype.names and "x" in array.dtype.names:
                self._check_entries(array.size)
                check_rows(math.prod(array["x"].shape[:-1]), self._max_rows)
            return _linked(binary.jobs_for_many(array, defaults.model)), None
        if fleet := decoding.decode_fleet(body):
            self._check_entries(len(fleet.observations))
            return _linked(_fleet_jobs(fleet, defaults)), None
        jobs: list[Observe] = []
        refusals: Refusals = []
        request, entries = decoding.decode_entries(body)
        self._check_entries(len(entries))
        for entry in entries:
            refusal: tuple[str | None, Problem] | None = None
            if isinstance(entry, StreamObservation):
                try:
                    jobs.append(_job(check_stream_id(entry.stream), entry, defaults, request.partial))
                except Problem as problem:
                    refusal = (entry.stream, problem)
            else:
                refusal = entry
            refusals.append(refusal)
        check_rows(sum([job.count for job in jobs]) + len(refusals) - len(jobs), self._max_rows)
        if request.partial or request.warm_up or request.defaults:
            new = request.defaults or StreamDefaults()
            options = IngestOptions(request.partial, new.model, request.warm_up, new.silent_after_s, new.source)
            for job in jobs:
                job.options = options
        refused = dict(refusal for refusal in refusals if refusal)
        for job in jobs if refused else ():
            job.refusal = refused.get(job.stream)
        return _linked(jobs), refusals if refused else None

    def _check_entries(self, entries: int) -> None:
        if entries > self._max_entries:
            detail = f"The request has over {self._max_entries:,} entries; send fewer, or raise DIFFUSUM_MAX_ENTRIES."
            raise Problem("too_large", detail, field="observations")
        check_rows(entries, self._max_rows)


def check_rows(rows: int, limit: int) -> None:
    if rows > limit:
        detail = f"The request has over {limit:,} rows; send fewer at once, or raise DIFFUSUM_MAX_ROWS."
        raise Problem("too_large", detail, field="x")


def check_times(time: object, rows: int) -> None:
    if type(time) is list and len(time) != rows:
        raise Problem("invalid", f"time has {len(time)} values for {rows} rows; send one, or one a row.", field="time")


def check_brackets(body: bytes, max_rows: int) -> None:
    """Refuse before parsing, which makes each bracket a large object. A row needs at most four."""
    check_rows((body.count(b"[") + body.count(b"{")) // 4, max_rows)


def _job(stream: str, observation: Observation, defaults: Defaults, partial: bool = False) -> Observe:
    (rows, count), time = as_rows(observation.x), observation.time
    check_times(time, count)
    if observation.dedupe and count > 1 and type(time) is not list and not partial:
        raise untimed(0 if time is None else None)
    model = defaults.model if observation.model is None else observation.model
    return Observe(
        stream, rows, count, model, observation.seq, time, bool(observation.dedupe), labels=observation.labels
    )


def _fleet_jobs(fleet: Fleet, defaults: Defaults) -> list[Observe]:
    reports, model = fleet.observations, defaults.model if fleet.model is None else fleet.model
    parts: Sequence[Rows]
    try:
        parts = list(starmap(packer(len(reports[0].x)), [report.x for report in reports]))
    except (IndexError, struct.error):
        parts = [as_rows([report.x])[0] for report in reports]
    return [
        Observe(
            r.stream,
            x,
            1,
            model if r.model is None else r.model,
            r.seq,
            r.time,
            bool(r.dedupe or fleet.dedupe),
            labels=r.labels,
        )
        for r, x in zip(reports, parts, strict=True)
    ]


def _linked(jobs: list[Observe]) -> list[Observe]:
    """Tie together the entries that name one stream."""
    if len({job.stream for job in jobs}) < len(jobs):
        seen = set()
        for job in jobs:
            job.tied = job.stream in seen
            seen.add(job.stream)
    return jobs
