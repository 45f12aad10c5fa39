"""Which of a request's rows are new to their stream: by their numbers, and if asked by their times."""

import math
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from diffusum.bundle.model import Model
from diffusum.events import Event, Time
from diffusum.service.problems import Problem
from diffusum.service.streams.jobs import Observe
from diffusum.service.streams.partial import Completed, completed, is_named
from diffusum.service.streams.rows import VALUE_BYTES, fitted

_LONGEST_LEAP_S = 15 * 3600  # more than any zone is ahead, since a local time may be taken for UTC


class Tail(msgspec.Struct, gc=False):
    """Where a stream ends, with the rows of this batch that have been admitted so far."""

    count: int
    last_time: float


class Admitted(msgspec.Struct, gc=False):
    rows: bytes
    count: int
    duplicates: int
    labels: list[Time | None] | None = None
    seconds: list[float] | None = None
    last_time: float = -math.inf
    events: tuple[Event, ...] = ()
    """Events caused by the rows' arrival and not by their values, such as the end of a silence."""
    skipped: int = 0
    ignored: list[str] = []
    quiet_rows: int = 0
    """How many of the first are history, which raises no alarm."""


def admit(job: Observe, model: Model, tail: Tail, now: float) -> Admitted:
    """The job's new rows, by which `tail` grows. A refusal leaves it as it was."""
    if job.options and job.options.partial and is_named(job.rows):
        return _admit_partial(job, completed(job.rows, model.manifest), model, tail, now)
    manifest, rows = model.manifest, job.rows
    row_bytes = VALUE_BYTES * len(manifest.features)
    if type(rows) is not bytes or len(rows) != job.count * row_bytes:
        rows = fitted(rows, job.count, manifest)
    counted = 0 if job.seq is None else min(_counted(job.seq, tail.count), job.count)
    admitted = Admitted(rows[counted * row_bytes :], job.count - counted, counted)
    if job.time is not None or job.by_time:
        admitted.labels = job.time[counted:] if isinstance(job.time, list) else [job.time] * admitted.count
        admitted.seconds = list(map(model.preprocessor.clock.second, admitted.labels))
        keys = list(map(_key, admitted.labels, admitted.seconds))
        if job.by_time:
            admitted = _after(tail.last_time, admitted, _checked(keys, job), row_bytes)
        admitted.last_time = tail.last_time = max([tail.last_time, *keys])  # a NaN is never the larger
    tail.count += admitted.count
    return admitted


def _admit_partial(job: Observe, usable: Completed, model: Model, tail: Tail, now: float) -> Admitted:
    if not usable.kept:
        names = ", ".join(model.manifest.features[:8])
        detail = f"No row has a value of any of the stream's features: {names}."
        raise Problem("invalid", detail, row=0, field="x")
    time, count = [job.time[at] for at in usable.kept] if isinstance(job.time, list) else job.time, len(usable.kept)
    if job.by_time:
        labels = time if isinstance(time, list) else [time] * count
        count = _before_a_leap(list(map(model.preprocessor.clock.second, labels)), tail.last_time, now)
        time = labels[:count]
    rows = usable.rows[: count * VALUE_BYTES * len(model.manifest.features)]
    admitted = admit(replace(job, rows=rows, count=count, time=time), model, tail, now)
    admitted.skipped, admitted.ignored = job.count - count, usable.ignored
    return admitted


def _before_a_leap(seconds: list[float], last_time: float, now: float) -> int:
    """How many come before one that leaps far into the future, which would make all later rows duplicates."""
    for count, second in enumerate(seconds):
        if last_time > 0 and second > max(now, last_time) + _LONGEST_LEAP_S:
            return count
        last_time = max(last_time, second)
    return len(seconds)


def _counted(seq: int, count: int) -> int:
    if seq > count:
        detail = f"seq is {seq} but the stream has {count} rows; send again from row {count}."
        raise Problem("sequence_gap", detail, field="seq", expected_seq=count)
    return count - seq


def _key(label: Time | None, second: float) -> float:
    """A number that is no date still puts rows in order."""
    if second != second and label is not None:
        with suppress(ValueError):
            return number if math.isfinite(number := float(label)) else math.nan
    return second


def _checked(keys: list[float], job: Observe) -> list[float]:
    unread = next((row for row, key in enumerate(keys, job.count - len(keys)) if key != key), None)
    if unread is not None or (job.count > 1 and not isinstance(job.time, list)):
        detail = 'With "dedupe": "time", each row needs a time of its own: ISO 8601, or a number such as epoch seconds.'
        raise Problem("invalid", detail, row=unread, field="time")
    return keys


def _after(last_time: float, admitted: Admitted, keys: list[float], row_bytes: int) -> Admitted:
    kept = []
    for row, key in enumerate(keys):
        if key > last_time:
            kept.append(row)
            last_time = key
    if len(kept) == admitted.count or admitted.labels is None or admitted.seconds is None:
        return admitted
    rows = b"".join([admitted.rows[row * row_bytes : (row + 1) * row_bytes] for row in kept])
    labels, seconds = [admitted.labels[row] for row in kept], [admitted.seconds[row] for row in kept]
    return Admitted(rows, len(kept), admitted.duplicates + admitted.count - len(kept), labels, seconds)
