"""The ring buffer of a stream's recent rows: fields of one hash, each named by the stream's tag and an offset.

With blocks of B rows, the first B offsets hold the rows of the block that is not yet full, one to a field. The
others hold a whole block each, as frames. So a single row is one small write, and many rows are few fields.
With `block` 0, every row has a field of its own.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Ints, lean
from diffusum.service.history.entries import framed, frames, index_of
from diffusum.service.streams.records import Setup

_BLOCK_ROWS = 8
_WIDEST_IN_BLOCKS = 24  # features; beside a wider row, a field's own cost is small
_FIELD = np.dtype([("tag", "<i8"), ("offset", "<u2")])
_field = struct.Struct("<qH").pack


class Span(NamedTuple):
    """Consecutive rows of one ring buffer."""

    stream: str
    setup: Setup
    indices: range


class RingRows(NamedTuple):
    """Rows on their way into ring buffers. Those of one are together, and in order."""

    entries: list[bytes]
    indices: Ints
    owners: Ints
    """The position of each row's stream in the transaction."""
    tags: Ints
    blocks: Ints

    def of(self, span: Span) -> Iterator[tuple[int, bytes]]:
        own = (self.tags == span.setup.ring_tag).nonzero()[0]
        for row, index in zip(own.tolist(), self.indices[own].tolist(), strict=True):
            if index in span.indices:
                yield index, self.entries[row]


class Writes(NamedTuple):
    owners: Ints
    fields: list[bytes]
    values: list[bytes]
    earlier: Ints
    """For a block, how many of its first rows are already stored singly, and must be joined to the value."""


def block_rows(ring: int, width: int) -> int:
    return _BLOCK_ROWS if 2 * _BLOCK_ROWS <= ring < 2**15 and width <= _WIDEST_IN_BLOCKS else 0


def kept(setup: Setup, count: int) -> range:
    """The rows that are in the ring buffer of a stream that has `count` rows."""
    return range(max(count - setup.ring, setup.ring_since) if setup.ring else count, count)


def writes(parts: Sequence[RingRows], ring: int) -> Writes:
    entries, indices, owners, tags, blocks = parts[0] if len(parts) == 1 else _merged(parts)
    layout = np.empty((len(entries), 4), np.int64)
    starts, sizes, offsets, earlier = layout[: _lay_out(indices, tags, blocks, ring, layout)].T
    fields = np.empty(len(starts), _FIELD)
    fields["tag"], fields["offset"] = tags[starts], offsets
    values = entries
    if len(starts) < len(entries) or sizes.any():
        pairs = zip(starts.tolist(), sizes.tolist(), strict=True)
        values = [framed(entries[start : start + size]) if size else entries[start] for start, size in pairs]
    return Writes(owners[starts], fields.view(f"V{_FIELD.itemsize}").tolist(), values, earlier)


def _merged(parts: Sequence[RingRows]) -> RingRows:
    entries = [entry for part in parts for entry in part.entries]
    indices, _, tags, _ = columns = np.concatenate([part[1:] for part in parts], axis=1)
    order = np.lexsort((indices, tags))
    return RingRows([entries[row] for row in order.tolist()], *columns.take(order, axis=1))


@lean
def _lay_out(indices: Ints, tags: Ints, blocks: Ints, ring: int, layout: Ints) -> int:
    """For each field to write: its first row, its rows if it is a block, its offset, and its earlier rows."""
    row = stop = fields = 0
    while row < len(indices):
        while stop < len(indices) and (stop <= row or tags[stop] == tags[row]):
            stop += 1
        index, count, block, size = indices[row], indices[stop - 1] + 1, blocks[row], 0
        if index >= count - ring:
            offset, earlier = index % (block or ring), 0
            if block and index < count - count % block:
                size, earlier, offset = block - offset, offset, block + index // block % -(-ring // block)
            layout[fields, 0], layout[fields, 1], layout[fields, 2], layout[fields, 3] = row, size, offset, earlier
            fields += 1
        row += size or 1
    return fields


def fields_of(span: Span) -> list[bytes]:
    """Where its rows may be, whether or not their block has been filled since."""
    (_, setup, indices), block = span, span.setup.block
    if not (block and indices):
        return [_field(setup.ring_tag, index % setup.ring) for index in indices if setup.ring]
    last, blocks = indices[-1] // block, -(-setup.ring // block)
    singles = [index % block for index in range(max(indices.start, last * block), indices.stop)]
    whole = [block + number % blocks for number in range(indices.start // block, last + 1)]
    return [_field(setup.ring_tag, offset) for offset in singles + whole]


def entries_in(span: Span, found: Iterable[tuple[bytes, bytes | None]]) -> list[bytes]:
    """The span's entries among those fields' values, from after the last that has been overwritten."""
    block, known = span.setup.block, {}
    for field, value in found:
        for entry in () if not value else frames(value) if block and _offset_in(field) >= block else [value]:
            known[index_of(entry)] = entry
    entries = []
    for index in reversed(span.indices):
        if index not in known:
            break
        entries.append(known[index])
    return entries[::-1]


def all_fields(setup: Setup) -> list[bytes]:
    offsets = setup.block + -(-setup.ring // setup.block) if setup.block else setup.ring
    return [_field(setup.ring_tag, offset) for offset in range(offsets)]


def _offset_in(field: bytes) -> int:
    return int.from_bytes(field[8:], "little")
