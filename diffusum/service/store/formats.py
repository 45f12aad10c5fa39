"""A stream as Redis holds it: a head that every commit writes, and a setup and a checkpoint that few do.

Format 2, little-endian:

    head        version (16 bytes, unique to its commit; all that the Lua script reads), format uint8, count int64,
                statistic float64, missing int64, learning bool, last_seen and last_time float64, digest uint32,
                rows since the checkpoint uint32, lineage int64
    setup       lineage int64, then the fields of Setup in MessagePack
    checkpoint  lineage int64, its count int64, the length of the next uint32, the words of
                the stream's baseline, and those of `diffusum.core.packing`

In format 1 the head's place holds everything: version, format, last_seen float64, the setup's length uint32, the setup,
and the packed words.
"""

import struct

import msgspec
from msgspec.structs import replace

from diffusum.core import state as word
from diffusum.service.problems import Problem
from diffusum.service.streams.records import NEVER, VERSION_BYTES, Record, Setup

FORMAT = 2
_HEAD = struct.Struct(f"<{VERSION_BYTES}sBqdq?ddIIq")
_LINEAGE = struct.Struct("<q")
_CHECKPOINT = struct.Struct("<qqI")
_HEAD_1 = struct.Struct(f"<{VERSION_BYTES}sBdI")
_HEADER = struct.Struct(f"<{word.HEADER_WORDS}d")
_pack_head = _HEAD.pack
_encode_setup = msgspec.msgpack.Encoder().encode
_decode_setup = msgspec.msgpack.Decoder(Setup).decode
UNREAD = Setup("", 0, "", "", "", 0, 0, False)
DAMAGE = (IndexError, struct.error, msgspec.DecodeError)


def head_of(record: Record) -> bytes:
    return _pack_head(
        record.version,
        FORMAT,
        record.count,
        record.statistic,
        record.missing,
        record.learning,
        record.last_seen,
        record.last_time,
        record.digest,
        record.count - record.saved,
        record.lineage,
    )


def setup_of(record: Record) -> bytes:
    return _LINEAGE.pack(record.lineage) + _encode_setup(record.setup)


def checkpoint_of(record: Record) -> bytes:
    words, learned = record.slot.packed() if record.slot else (record.words, record.learned)
    return _CHECKPOINT.pack(record.lineage, record.saved, len(learned)) + learned + words


def from_head(stream: str, head: bytes) -> Record:
    """A record whose setup is UNREAD; or from format 1 a whole one, of lineage 0."""
    if head[VERSION_BYTES] > FORMAT:
        found = f"Stream {stream!r} is stored in format {head[VERSION_BYTES]}"
        raise Problem("newer_format", f"{found} and this diffusum reads up to {FORMAT}; upgrade this replica.")
    if head[VERSION_BYTES] == 1:
        return _from_format_1(head)
    version, _, count, statistic, missing, learning, last_seen, last_time, digest, since, lineage = _HEAD.unpack(head)
    fields = count, statistic, missing, learning, last_seen, last_time, digest, count - since, lineage
    return Record(UNREAD, *fields, version=version)


def add_setup(record: Record, stored: bytes | None) -> bool:
    """False if it isn't that head's."""
    if not stored or _LINEAGE.unpack_from(stored)[0] != record.lineage:
        return False
    record.setup = _decode_setup(stored[_LINEAGE.size :])
    return True


def add_checkpoint(record: Record, stored: bytes | None) -> bool:
    if not stored or (fields := _CHECKPOINT.unpack_from(stored))[:2] != (record.lineage, record.saved):
        return False
    middle = _CHECKPOINT.size + fields[2]
    record.learned, record.words = stored[_CHECKPOINT.size : middle], stored[middle:]
    return True


def _from_format_1(stored: bytes) -> Record:
    version, _, last_seen, length = _HEAD_1.unpack_from(stored)
    words = stored[_HEAD_1.size + length :]
    header, setup = _HEADER.unpack_from(words), _decode_setup(stored[_HEAD_1.size : _HEAD_1.size + length])
    setup = replace(setup, threshold=header[word.THRESHOLD], on_alarm="latch" if header[word.LATCHES] else "restart")
    count, missing = int(header[word.COUNT]), int(header[word.MISSING_CELLS])
    return Record(
        setup, count, header[word.STATISTIC], missing, False, last_seen, NEVER, 0, count, 0, words, version=version
    )
