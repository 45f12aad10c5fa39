"""A stream as Redis holds it: a head that every commit writes, and a setup and a checkpoint that few do.

Little-endian:

    head        version (16 bytes, unique to its commit; all that the Lua script reads), format uint8, count int64,
                statistic float64, missing int64, learning bool, last_seen and last_time float64, digest uint32,
                rows since the checkpoint uint32, lineage int64
    setup       lineage int64, then the fields of Setup in MessagePack
    checkpoint  lineage int64, its count int64, the length of the next uint32, what the stream has learned
                (`detectors.learned`), and its packed state (`core.packing`)
"""

import struct

import msgspec
from msgspec.structs import replace

from diffusum.compat import upgrade
from diffusum.service.problems import Problem
from diffusum.service.streams.records import VERSION_BYTES, Record, Setup

FORMAT = 3
_HEAD = struct.Struct(f"<{VERSION_BYTES}sBqdq?ddIIq")
_LINEAGE = struct.Struct("<q")
_CHECKPOINT = struct.Struct("<qqI")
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
    state, learned = record.slot.packed() if record.slot else (record.state, record.learned)
    return _CHECKPOINT.pack(record.lineage, record.saved, len(learned)) + learned + state


def from_head(stream: str, head: bytes) -> Record:
    """A record whose setup is UNREAD; or a whole one, of lineage 0, if it was stored in one piece."""
    if head[VERSION_BYTES] > FORMAT:
        found = f"Stream {stream!r} is stored in format {head[VERSION_BYTES]}"
        raise Problem("newer_format", f"{found} and this diffusum reads up to {FORMAT}; upgrade this replica.")
    if whole := upgrade.whole_record(head):
        setup, header = _decode_setup(whole.setup), whole.header
        setup = replace(setup, threshold=float(header.threshold), on_alarm="latch" if header.latches else "restart")
        fields = int(header.count), float(header.statistic), int(header.missing_cells), False, whole.last_seen
        return Record(setup, *fields, saved=int(header.count), state=whole.state, version=whole.version)
    version, _, count, statistic, missing, learning, last_seen, last_time, digest, since, lineage = _HEAD.unpack(head)
    stored = count, statistic, missing, learning, last_seen, last_time, digest, count - since, lineage
    return Record(UNREAD, *stored, version=version)


def add_setup(record: Record, stored: bytes | None) -> bool:
    """False if it isn't that head's."""
    if not stored or _LINEAGE.unpack_from(stored)[0] != record.lineage:
        return False
    record.setup = _decode_setup(encoded := stored[_LINEAGE.size :])
    if record.setup.suppressions and upgrade.is_old_setup(encoded):
        record.setup = replace(record.setup, has_old_bounds=True)
    return True


def add_checkpoint(record: Record, stored: bytes | None) -> bool:
    if not stored or (fields := _CHECKPOINT.unpack_from(stored))[:2] != (record.lineage, record.saved):
        return False
    middle = _CHECKPOINT.size + fields[2]
    record.learned, record.state = upgrade.learned(stored[_CHECKPOINT.size : middle]), stored[middle:]
    if record.setup.has_old_bounds:
        suppressions = tuple(
            replace(one, bounds=upgrade.bounds(one.bounds, one.features, one.alarm, record.learned))
            for one in record.setup.suppressions
        )
        record.setup = replace(record.setup, suppressions=suppressions, has_old_bounds=False)
    return True
