"""The ring buffer of a stream's recent rows. A place in it is named by the stream's tag and an offset."""

import struct
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from diffusum.core.arrays import Ints
from diffusum.service.history.entries import Entries, index_of, with_columns
from diffusum.service.streams.records import Setup

PLACE_BYTES = 10
_PLACE = np.dtype([("tag", "<i8"), ("offset", "<u2")])
_place = struct.Struct("<qH").pack


class RingRows(NamedTuple):
    """Rows on their way into rings."""

    streams: Sequence[str]
    owners: Ints
    """For each row, its position in `streams`."""
    tags: Ints
    indices: Ints
    ring: int
    entries: Entries

    def places(self) -> NDArray[Any]:
        table = np.empty(len(self.tags), _PLACE)
        table["tag"], table["offset"] = self.tags, self.indices % self.ring
        return table.view(f"V{PLACE_BYTES}")

    def of(self, setup: Setup, wanted: range) -> list[bytes]:
        own = (self.tags == setup.ring_tag).nonzero()[0]
        indices = self.indices[own]
        return self.entries.at(own[(wanted.start <= indices) & (indices < wanted.stop)])


class Transfer(NamedTuple):
    """Rows to take from a stream's `old` ring to its `new` one, which is for other features."""

    stream: str
    old: Setup
    new: Setup
    indices: range

    def rows(self, stored: Sequence[bytes], pending: Sequence[RingRows]) -> RingRows:
        found = latest(self.old, self.indices, stored, pending)
        indices, owners = np.arange(self.indices.stop - len(found), self.indices.stop), np.zeros(len(found), np.int64)
        entries = with_columns(found, self.old.features, self.new.features)
        return RingRows([self.stream], owners, owners + self.new.ring_tag, indices, self.new.ring, entries)


def latest(setup: Setup, wanted: range, stored: Sequence[bytes], pending: Sequence[RingRows]) -> list[bytes]:
    """The entries of the `wanted` rows, from after the last that is neither `stored` nor `pending` in this batch."""
    fresh = [entry for part in pending if wanted for entry in part.of(setup, wanted)]
    known = {index_of(entry): entry for entry in (*stored, *fresh)}
    return [known[index] for index in takewhile(known.__contains__, reversed(wanted))][::-1]


def places_of(setup: Setup, indices: range) -> list[bytes]:
    tag, ring = setup.ring_tag, setup.ring
    return [_place(tag, index % ring) for index in indices]


def kept(setup: Setup, count: int) -> range:
    """The rows that are in the ring of a stream that has `count` rows."""
    return range(max(count - setup.ring, setup.ring_since) if setup.ring else count, count)
