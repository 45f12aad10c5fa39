"""The states of a model's streams, side by side in memory, where the engine advances them in place.

Unpacking a state for each row, and packing it again, costs more than the row does. So a stream that a replica
holds has a slot in its model's state table, which is freed when its record is dropped.
"""

import itertools
import mmap
from collections.abc import Sequence
from weakref import WeakValueDictionary

import numpy as np

from diffusum.bundle.model import Model
from diffusum.core.arrays import Floats
from diffusum.core.packing import pack, unpack
from diffusum.core.state import Streams

_RESERVED_BYTES = 2**30  # of address space; only what is written takes memory


class StateTable:
    def __init__(self, model: Model, learns: bool, size: int | None = None) -> None:
        """Without a `size`, it is as large as a replica may ever need."""
        self.model, schema, learned_size = model, model.schema, model.shape.schema.size * learns
        self.size = size or max(_RESERVED_BYTES // (8 * (schema.size + learned_size)), 1)
        self.slot_bytes, make = 8 * (schema.calm_size + learned_size), np.empty if size else _reserved
        self.streams = Streams(make((self.size, schema.size)), make((self.size, learned_size)) if learns else None)
        self.free: list[int] = []
        self._unused = itertools.count()

    def allocate(self, states: Sequence[bytes], learned: Sequence[bytes]) -> "list[Slot] | None":
        """A slot for each of these packed states, or None if there aren't so many."""
        slots = [Slot(self, number) for number in itertools.islice(self._numbers(), len(states))]
        if len(slots) < len(states):
            return None
        numbers = np.array([slot.number for slot in slots], np.int64)
        stored = list(map(self.model.upgraded, states, learned))
        unpack([state for state, _ in stored], self.model.schema, self.streams.states, numbers)
        for number, (_, own) in zip(numbers, stored, strict=True):
            if self.streams.learned is not None:
                self.streams.learned[number] = own
        return slots

    def _numbers(self) -> "itertools.chain[int]":
        return itertools.chain(iter(self._freed, -1), itertools.takewhile(self.size.__gt__, self._unused))

    def _freed(self) -> int:
        try:
            return self.free.pop()
        except IndexError:
            return -1


class Slot:
    __slots__ = ("number", "table")

    def __init__(self, table: StateTable, number: int) -> None:
        self.table, self.number = table, number

    def __del__(self) -> None:
        self.table.free.append(self.number)

    def packed(self) -> tuple[bytes, bytes]:
        """The state, and what the stream has learned."""
        (states, learned), at = self.table.streams, self.number
        return pack(states[at : at + 1], self.table.model.schema)[0], b"" if learned is None else learned[at].tobytes()


_tables: WeakValueDictionary[tuple[str, int, bool], StateTable] = WeakValueDictionary()


def table_for(model: Model, learns: bool) -> StateTable:
    key = model.manifest.content_hash, len(model.manifest.features), learns
    return _tables.get(key) or _tables.setdefault(key, StateTable(model, learns))


def _reserved(shape: tuple[int, int]) -> Floats:
    """numpy would ask for huge pages, of which most of a state, its table of further changes, needs none."""
    private = {"flags": mmap.MAP_PRIVATE} if hasattr(mmap, "MAP_PRIVATE") else {}
    return np.frombuffer(mmap.mmap(-1, 8 * shape[0] * shape[1], **private)).reshape(shape)
