"""Which rows are new to their stream: by their numbers, and if asked by their times. One compiled pass decides."""

from collections.abc import Sequence

import numpy as np

from diffusum.core.arrays import Flags, Floats, Ints, lean
from diffusum.service.ingest.batch import Batch, Entry, Results
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.problems import Problem
from diffusum.service.streams.records import NEVER

ADMITTED, GAP, UNTIMED = range(3)
_LONGEST_LEAP_S = 15 * 3600  # more than any zone is ahead, since a local time may be taken for UTC


def admit(batch: Batch, txn: Transaction, results: Results) -> Batch:
    """The entries that are admitted, with their new rows only. The others' refusals go into `results`."""
    entries, keys, heads = batch.entries, batch.sort_keys(), txn.heads.take(batch.owners)
    last_times = np.where(heads["format"], heads["last_time"], NEVER)  # a stream that doesn't exist has zeros
    seconds, is_new = keys if batch.rows.times is None else batch.rows.times, np.empty(len(keys), np.bool_)
    if judge(entries, batch.owners, heads["count"].copy(), last_times, seconds, keys, txn.now, is_new):  # type: ignore[arg-type]
        return batch
    problems: dict[int, Problem] = {}
    for at in entries["verdict"].nonzero()[0].tolist():
        if (cause := int(entries[at]["cause"])) not in problems:
            problems[cause] = _refusal(batch, cause, txn)
        results[entries[at]["result"]] = problems[cause]
    return batch.only(entries["verdict"] == ADMITTED, is_new)


def _refusal(batch: Batch, at: int, txn: Transaction) -> Problem:
    job, verdict, number = batch.jobs[at], batch.entries[at]["verdict"], int(batch.entries[at]["detail"])
    if verdict == UNTIMED:
        return untimed(number)
    detail = f"seq is {job.seq} but the stream has {number} rows; send again from row {number}."
    txn.gaps.append((job.stream, problem := Problem("sequence_gap", detail, field="seq", expected_seq=number)))
    return problem


def untimed(row: int | None) -> Problem:
    detail = 'With "dedupe": "time", each row needs a time of its own: ISO 8601, or a number such as epoch seconds.'
    return Problem("invalid", detail, row=row, field="time")


@lean
def judge(
    entries: Sequence[Entry],
    owners: Ints,
    counts: Ints,
    last_times: Floats,
    seconds: Floats,
    keys: Floats,
    now: float,
    is_new: Flags,
) -> bool:
    """Give each entry its verdict, and mark the new rows. True if all are new.

    `counts` and `last_times` are those of each entry's stream before the batch. Entries that are tied are admitted or
    refused together.
    """
    at, row, count, last_time, all_new = 0, 0, 0, 0.0, True
    while at < len(entries):
        if at == 0 or owners[at] != owners[at - 1]:
            count, last_time = counts[at], last_times[at]
        first, first_row, before, fault = at, row, (count, last_time), -1
        while at == first or (at < len(entries) and entries[at].tied):
            entry, stop = entries[at], row + entries[at].rows
            if fault < 0:
                _judge_entry(entry, count, last_time, seconds[row:stop], keys[row:stop], now, is_new[row:stop])
                count, last_time, fault = count + entry.rows, entry.last_time, at if entry.verdict else -1
            all_new &= fault < 0 and entry.rows == stop - row
            at, row = at + 1, stop
        if fault >= 0:
            count, last_time = before
            is_new[first_row:row] = False
            for tied in range(first, at):
                entries[tied].verdict, entries[tied].cause = entries[fault].verdict, fault
    return all_new


@lean
def _judge_entry(
    entry: Entry, count: int, last_time: float, seconds: Floats, keys: Floats, now: float, is_new: Flags
) -> None:
    if entry.seq > count:
        entry.verdict, entry.detail = GAP, count
        return
    usable = _before_a_leap(seconds, last_time, now) if entry.partial and entry.by_time else len(keys)
    counted, entry.rows = min(count - int(entry.seq), usable) if entry.seq >= 0 else 0, 0
    for row, key in enumerate(keys):
        is_new[row] = counted <= row < usable
        if is_new[row] and entry.by_time:
            if np.isnan(key):
                entry.verdict, entry.detail = UNTIMED, row
                return
            is_new[row] = key > last_time
        if is_new[row]:
            entry.rows, last_time = entry.rows + 1, key if key > last_time else last_time
    entry.duplicates, entry.skipped, entry.last_time = usable - entry.rows, len(keys) - usable, last_time


@lean
def _before_a_leap(seconds: Floats, last_time: float, now: float) -> int:
    """How many come before one that leaps far into the future, which would make all later rows duplicates."""
    for row, second in enumerate(seconds):
        if last_time > 0 and second > max(now, last_time) + _LONGEST_LEAP_S:
            return row
        last_time = second if second > last_time else last_time
    return len(seconds)
