"""A stream as Redis holds it. Format 2, little-endian:

version     16 bytes, unique to the commit that wrote it; all that the Lua script reads
format      uint8
last_seen   float64, seconds since 1970; 0 before the first row
last_time   float64, the latest time that its rows have had; −∞ if none
lengths     uint32 each, of the next two
setup       MessagePack: the fields of Setup, in order
learned     float64 words, as `diffusum.baselines.learned` lays them out; none on a shared normal
state       float64 words, as `diffusum.detectors.packing` lays them out

Format 1 has no `last_time`, and no `learned` nor its length.
"""

import struct
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import lru_cache
from operator import itemgetter

import msgspec
import numpy as np
from msgspec.structs import astuple

from diffusum.arrays import Floats
from diffusum.baselines.learned import LEARNING
from diffusum.detectors import state as word
from diffusum.events import Event
from diffusum.manifest import AUTO_HASH
from diffusum.service.problems import Problem
from diffusum.service.streams.views import Accepted, Status, StreamState

FORMAT = 2
VERSION_BYTES = 16
ABSENT = bytes(VERSION_BYTES)
NEVER = -np.inf
_HEAD = struct.Struct(f"<{VERSION_BYTES}sBddII")
_HEAD_1 = struct.Struct(f"<{VERSION_BYTES}sBdI")
_pack_head = _HEAD.pack
_HEADER = struct.Struct(f"<{word.HEADER_WORDS}d")
_FIRST_WORD = struct.Struct("<d")
_STATE_FIELDS = len(StreamState.__struct_fields__)

Reading = tuple[int, float, float, int, int, bool]
_shown = itemgetter(word.COUNT, word.STATISTIC, word.THRESHOLD, word.MISSING_CELLS, word.LATCHES)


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
    features: tuple[str, ...] = ()
    """Those of the stream's own baseline, as `Model.learned_features` names them.

    Under the built-in model, its first row has fixed them.
    """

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
    learned: bytes = b""
    last_time: float = NEVER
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
            if stored[VERSION_BYTES] == 1:
                version, _, last_seen, setup_bytes = _HEAD_1.unpack_from(stored)
                start, last_time, learned_bytes = _HEAD_1.size, NEVER, 0
            else:
                version, _, last_seen, last_time, setup_bytes, learned_bytes = _HEAD.unpack_from(stored)
                start = _HEAD.size
            middle, end = start + setup_bytes, start + setup_bytes + learned_bytes
            return cls(
                _decode_setup(stored[start:middle]), last_seen, stored[end:], stored[middle:end], last_time, version
            )
        except (IndexError, struct.error, msgspec.DecodeError):
            raise Problem("internal", f"The stored state of stream {stream!r} is damaged.") from None

    def encode(self, version: bytes) -> bytes:
        """What is stored, by the commit whose `version` the record now takes."""
        self.version, setup = version, _encode_setup(self.setup)
        return (
            _pack_head(version, FORMAT, self.last_seen, self.last_time, len(setup), len(self.learned))
            + setup
            + self.learned
            + self.words
        )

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

    @property
    def count(self) -> int:
        return int(_FIRST_WORD.unpack_from(self.words)[0])

    @property
    def baseline(self) -> Floats | None:
        return np.frombuffer(self.learned) if self.learned else None

    @property
    def learning(self) -> bool:
        if not self.learned:
            return self.setup.model_hash == AUTO_HASH  # which waits for its first row
        return bool(_FIRST_WORD.unpack_from(self.learned, 8 * LEARNING)[0])

    @property
    def seen(self) -> str | None:
        return timestamp(self.last_seen) if self.last_seen else None

    def view(self, stream: str) -> StreamState:
        count, statistic, threshold, missing, latches = _shown(self.header)
        shown = int(count), statistic, threshold, int(missing), int(latches), self.learning
        return StreamState(*astuple(self.answer(stream, shown, self.seen, 0, 0, ()))[:_STATE_FIELDS])

    def answer(
        self, stream: str, shown: Reading, seen: str | None, accepted: int, duplicates: int, events: tuple[Event, ...]
    ) -> Accepted:
        """The stream at the moment of `shown`, last seen at `seen`."""
        count, statistic, threshold, missing, latches, learning = shown
        setup = self.setup
        return Accepted(
            stream,
            setup.model,
            count,
            statistic,
            threshold,
            setup.status if setup.incidents else "ok",
            seen,
            missing,
            setup.arl,
            "latch" if latches else "restart",
            setup.silent_after_s,
            setup.model_hash[:12],
            setup.model_since,
            learning,
            accepted,
            duplicates,
            events,
        )


def readings(headers: Floats, learning: Floats) -> Iterator[Reading]:
    """What answers show of each header. Converted by column, and made into tuples only one at a time."""
    count, statistic, threshold, missing, latches = _shown(headers.T)
    columns = count.astype(np.int64), statistic, threshold, missing.astype(np.int64), latches.astype(np.int64)
    return zip(*[column.tolist() for column in (*columns, learning > 0)], strict=True)


@lru_cache(maxsize=4)  # a whole batch shares one time
def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
