"""Puts a table's rows in the order of their times, and drops those that are there twice."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from diffusum.core.arrays import Flags, Floats, Ints
from diffusum.events import Time
from diffusum.tables import sources, times
from diffusum.tables.batches import Chunk, rows_a_batch
from diffusum.tables.table import Table

# A table whose first rows are in order is not held whole.
_MOST_HELD_ROWS, _MOST_HELD_CELLS = 200_000, 4_000_000
_HOUR_S = 3600


def in_order(table: Table, chunks: Iterator[Chunk], whole: bool = False) -> Iterator[Chunk]:
    """Chunks with their `seconds` and `numbers`. With `whole`, disorder is repaired however late it begins."""
    ordering, held = _Ordering(table), list[Chunk]()
    for chunk in chunks:
        held.append(chunk)
        rows = sum(len(part.rows) for part in held)
        full = rows > _MOST_HELD_ROWS or rows * chunk.rows.shape[1] > _MOST_HELD_CELLS
        if chunk.times is None or (full and not whole):
            whole = ordering.is_disordered(Chunk.joined(held))
            if not whole:
                break
    if held:
        yield from _cut(ordering.tidied(Chunk.joined(held)))
    held.clear()
    yield from map(ordering.tidied, chunks)
    ordering.report()


def settle_dates(table: Table, labels: Sequence[Time]) -> None:
    """Tell the table's clock whether the day or the month comes first, unless the user has."""
    if table.hints.day_first is None:
        day_first, guessed = times.day_first(labels, table.clock.day_first)
        table.clock = replace(table.clock, day_first=day_first)
        if guessed:
            order, other = ("day", "mdy") if day_first else ("month", "dmy")
            table.notes.append(f"read dates such as {labels[0]!r} with the {order} first; else pass --dates {other}")


def _cut(chunk: Chunk) -> Iterator[Chunk]:
    size = rows_a_batch(chunk.rows.shape[1])
    for start, stop in pairwise([*range(0, len(chunk.rows), size), len(chunk.rows)]):
        yield Chunk(*(part if part is None else part[start:stop] for part in chunk))  # type: ignore[arg-type]


class _Ordering:
    def __init__(self, table: Table) -> None:
        self._table, self._read, self._repeats, self._late = table, 0, 0, 0
        self._latest: dict[str | None, float] = {}
        self._note = ""

    def is_disordered(self, chunk: Chunk) -> bool:
        return chunk.times is not None and bool(_backward(self._keys(self._timed(chunk)), _owners(chunk)).any())

    def tidied(self, chunk: Chunk) -> Chunk:
        chunk = chunk._replace(numbers=self._read + np.arange(len(chunk.rows)))
        if chunk.times is not None:
            chunk = self._timed(chunk)
        self._read += len(chunk.rows)
        keys = self._keys(chunk)
        if np.isnan(keys).any() or self._table.mixes_sources is not None:
            return chunk
        owners = _owners(chunk)
        kept = ~_repeated(chunk.rows, keys, owners)
        self._repeats += int((~kept).sum())
        order = np.flatnonzero(kept)
        if (backward := _backward(keys[kept], owners[kept])).any():
            order = self._sorted(order, keys[kept], owners[kept], backward)
        for source, positions, _ in chunk.by_source():
            self._late += int((keys[positions] < self._latest.get(source, -np.inf) - _HOUR_S).sum())
            self._latest[source] = keys[positions].max()
        return chunk if np.array_equal(order, np.arange(len(keys))) else chunk.taken(order.tolist())

    def report(self) -> None:
        notes = self._table.notes
        notes += [self._note] if self._note else []
        if self._repeats:
            notes.append(f"dropped {self._repeats:,} repeated {'row' if self._repeats == 1 else 'rows'}")
        if self._late:
            notes.append(f"{self._late:,} rows lay too far out of order to be moved; sort the file by its times")

    def _sorted(self, order: Ints, keys: Floats, owners: Ints, backward: Flags) -> Ints:
        if len(np.unique(np.c_[owners, keys], axis=0)) < 0.6 * len(keys) and backward.mean() < 1 / 50:
            self._note = (
                "its times start over, so the rows were left in their order; if they are of several units, pass --by"
            )
            return order
        newest_first = not _backward(-keys, owners).any()
        self._note = f"put the rows in order of time; they were {'newest first' if newest_first else 'out of order'}"
        turn = slice(None, None, -1 if newest_first else 1)  # so that rows of one time are turned as well
        return order[turn][np.argsort(keys[turn], kind="stable")]

    def _timed(self, chunk: Chunk) -> Chunk:
        table, labels = self._table, chunk.times or []
        if not self._read:
            settle_dates(table, labels)
        return chunk._replace(seconds=table.clock.seconds(labels))

    def _keys(self, chunk: Chunk) -> Floats:
        """What to sort by. A row without a time stays behind the one before it; all NaN if few have one."""
        keys = np.full(len(chunk.rows), np.nan) if chunk.seconds is None else chunk.seconds
        if chunk.times and np.isnan(keys).all():
            with suppress(ValueError):  # seconds since the start, say
                keys = np.array(chunk.times, np.float64)
        timed = ~np.isnan(keys)
        if timed.mean() < 0.5:
            return keys
        return keys[np.maximum.accumulate(np.where(timed, np.arange(len(keys)), timed.argmax()))]


def _owners(chunk: Chunk) -> Ints:
    return np.zeros(len(chunk.rows), np.int64) if chunk.sources is None else sources.numbered(chunk.sources)[0]


def _backward(keys: Floats, owners: Ints) -> Flags:
    """Each step back in a source's time, but for the hour that local clocks repeat in autumn."""
    order = np.argsort(owners, kind="stable")
    steps = np.diff(keys[order])[np.diff(owners[order]) == 0]
    usual = np.median(steps) if len(steps) else 0
    return np.asarray((steps < 0) & ~((usual > 0) & (np.abs(steps + _HOUR_S - usual) <= usual / 2)))


def _repeated(rows: Floats, keys: Floats, owners: Ints) -> Flags:
    """Rows equal to an earlier one, time included. None, where times are too coarse to tell readings apart."""
    repeated = np.zeros(len(keys), bool)
    order = np.lexsort((keys, owners))
    same_time = (np.diff(keys[order]) == 0) & (np.diff(owners[order]) == 0)
    earlier, later = rows[order[:-1][same_time]], rows[order[1:][same_time]]
    equal = ((earlier == later) | (np.isnan(earlier) & np.isnan(later))).all(1)
    if (~equal).sum() <= 0.1 * (~same_time).sum():
        repeated[order[1:][same_time][equal]] = True
    return repeated
