"""A stream as Redis holds it. Format 1, little-endian:

version     16 bytes, unique to the commit that wrote it; all that the Lua script reads
format      uint8
last_seen   float64, seconds since 1970; 0 before the first row
length      uint32
setup       `length` bytes of MessagePack: the fields of Setup, in order
state       float64 words, as `diffusum.detectors.packing` lays them out
"""

import struct
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from typing import TypeVar

import msgspec
import numpy as np

from diffusum.arrays import Floats
from diffusum.detectors import state as word
from diffusum.events import Event
from diffusum.service.problems import Problem
from diffusum.service.wire import Status, StreamState

_View = TypeVar("_View")

FORMAT = 1
VERSION_BYTES = 16
ABSENT = bytes(VERSION_BYTES)
_HEAD = struct.Struct("<BdI")
_SETUP_AT = VERSION_BYTES + _HEAD.size
_HEADER = struct.Struct(f"<{word.HEADER_WORDS}d")


class Setup(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """What most rows don't change."""

    generation: str
    created: float
    model: str
    model_hash: str
    model_created: str
    model_since: int
    arl: float
    arl_chosen: bool
    """False if `arl` is the model's default, and so follows a replaced model."""
    silent_after_s: float | None = None
    incidents: tuple[Event, ...] = ()
    """The alarms and the silence that no `cleared` has ended yet."""

    @property
    def status(self) -> Status:
        if not self.incidents:
            return "ok"
        return "silent" if any(event.type == "silent" for event in self.incidents) else "alarm"


_encode_setup = msgspec.msgpack.Encoder().encode
_decode_setup = msgspec.msgpack.Decoder(Setup).decode


class Record(msgspec.Struct, gc=False):
    setup: Setup
    last_seen: float
    words: bytes
    version: bytes = ABSENT

    @classmethod
    def decode(cls, stream: str, stored: bytes) -> "Record":
        try:
            if stored[VERSION_BYTES] > FORMAT:
                raise Problem(
                    "newer_format",
                    f"Stream {stream!r} is stored in format {stored[VERSION_BYTES]} and this diffusum reads up to "
                    f"{FORMAT}; upgrade this replica.",
                )
            _, last_seen, length = _HEAD.unpack_from(stored, VERSION_BYTES)
            end = _SETUP_AT + length
            return cls(_decode_setup(stored[_SETUP_AT:end]), last_seen, stored[end:], stored[:VERSION_BYTES])
        except (IndexError, struct.error, msgspec.DecodeError):
            raise Problem("internal", f"The stored state of stream {stream!r} is damaged.") from None

    def pieces(self) -> tuple[bytes, ...]:
        """Joined, these are what is stored."""
        setup = _encode_setup(self.setup)
        return self.version, _HEAD.pack(FORMAT, self.last_seen, len(setup)), setup, self.words

    @property
    def head(self) -> Floats:
        """The state's header and recent statistic, which can be read without its model."""
        return np.frombuffer(self.words, count=word.SUMS)

    @property
    def active_at(self) -> float:
        return self.last_seen or self.setup.created

    @property
    def header(self) -> tuple[float, ...]:
        return _HEADER.unpack_from(self.words)

    def view(self, stream: str) -> StreamState:
        return self.viewed(StreamState, stream, self.header)

    def viewed(self, kind: Callable[..., _View], stream: str, header: Sequence[float], *more: object) -> _View:
        """As a StreamState or a structure that extends it, at the moment of `header`."""
        setup = self.setup
        return kind(
            stream,
            setup.model,
            int(header[word.COUNT]),
            header[word.STATISTIC],
            header[word.THRESHOLD],
            setup.status if setup.incidents else "ok",
            timestamp(self.last_seen) if self.last_seen else None,
            int(header[word.MISSING_CELLS]),
            setup.arl,
            "latch" if header[word.LATCHES] else "restart",
            setup.silent_after_s,
            setup.model_hash[:12],
            setup.model_since,
            *more,
        )


@lru_cache(maxsize=4)  # a whole batch shares one time
def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
