"""Where a stream's recent rows lie: in a ring of places, each named by the stream's tag and a slot."""

import struct

import numpy as np

from diffusum.arrays import Ints
from diffusum.service.streams.records import Setup

PLACE_BYTES = 10
_PLACE = np.dtype([("tag", "<i8"), ("slot", "<u2")])
_place = struct.Struct("<qH").pack


def places(tags: Ints, indices: Ints, ring: int) -> list[bytes]:
    table = np.empty(len(indices), _PLACE)
    table["tag"], table["slot"] = tags, indices % ring
    found: list[bytes] = table.view(f"V{PLACE_BYTES}").tolist()
    return found


def places_of(setup: Setup, indices: range) -> list[bytes]:
    tag, ring = setup.ring_tag, setup.ring
    return [_place(tag, index % ring) for index in indices]


def kept(setup: Setup, count: int) -> range:
    """The rows that are in the ring of a stream with so many."""
    return range(max(count - setup.ring, setup.ring_since) if setup.ring else count, count)
