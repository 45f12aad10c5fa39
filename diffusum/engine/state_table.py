"""The states of one model's streams, side by side in memory, where the engine advances them in place."""

import mmap

import numpy as np

from diffusum.bundle.model import Model
from diffusum.core.arrays import Floats, Ints
from diffusum.core.packing import pack, words_in_use
from diffusum.core.state import Streams


class StateTable:
    """Each stream has a slot. The arrays are replaced when they are full, so a view of one doesn't outlast `add`."""

    def __init__(self, name: str, model: Model, learns: bool) -> None:
        self.name, self.model = name, model
        self._learned_size = model.shape.schema.size * learns
        self.slot_bytes = 8 * (model.schema.calm_size + self._learned_size)
        self.streams, self._used, self._free = self._arrays(1), 0, list[int]()

    @property
    def size(self) -> int:
        return self._used - len(self._free)

    @property
    def is_sparse(self) -> bool:
        return len(self._free) > self.size

    def add(self, stream: Streams) -> int:
        """Copy one stream in, and give its slot."""
        if not self._free:
            if self._used == len(self.streams.states):
                self._move(np.arange(self._used))
            self._free.append(self._used)
            self._used += 1
        self.write(slot := self._free.pop(), stream)
        return slot

    def release(self, slot: int) -> None:
        self._free.append(slot)

    def read(self, slot: int) -> Streams:
        """One stream, as views."""
        states, learned = self.streams
        return Streams(states[slot], None if learned is None else learned[slot])

    def write(self, slot: int, stream: Streams) -> None:
        (states, learned), used = self.streams, words_in_use(stream.states, self.model.schema.calm_size)
        states[slot, :used] = stream.states[:used]
        if learned is not None:
            learned[slot] = stream.learned

    def packed(self, slot: int) -> tuple[bytes, bytes]:
        """A stream's state, and what it has learned."""
        state, learned = self.read(slot)
        return pack(state[None], self.model.schema)[0], b"" if learned is None else learned.tobytes()

    def compact(self, slots: Ints) -> None:
        """Give back the memory of free slots. `slots` are all the others, which become 0, 1, 2 and so on."""
        self._move(slots)
        self._used, self._free = len(slots), []

    def _move(self, slots: Ints) -> None:
        (states, learned), self.streams = self.streams, self._arrays(2 * len(slots))
        for new, old in enumerate(slots.tolist()):
            self.write(new, Streams(states[old], None if learned is None else learned[old]))

    def _arrays(self, slots: int) -> Streams:
        schema = self.model.schema
        states = (_in_small_pages if schema.size > 2 * schema.calm_size else np.zeros)((slots, schema.size))
        return Streams(states, np.zeros((slots, self._learned_size)) if self._learned_size else None)


def _in_small_pages(shape: tuple[int, int]) -> Floats:
    """numpy would ask for huge pages. Then the sections that only an incident uses would take memory too."""
    private = {"flags": mmap.MAP_PRIVATE} if hasattr(mmap, "MAP_PRIVATE") else {}
    return np.frombuffer(mmap.mmap(-1, 8 * shape[0] * shape[1], **private)).reshape(shape)
