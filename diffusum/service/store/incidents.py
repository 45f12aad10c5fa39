"""The rows that are kept with an incident. Its value is a series of frames, each with its length as a uint32:
first a description in MessagePack, and then the rows' entries."""

import struct
from collections.abc import Iterable, Iterator

import msgspec

from diffusum.service.store.connection import Connection
from diffusum.service.store.keys import Keys

_LENGTH = struct.Struct("<I")


class Description(msgspec.Struct):
    stream: str
    features: tuple[str, ...]


def framed(parts: Iterable[bytes]) -> bytes:
    return b"".join([_LENGTH.pack(len(part)) + part for part in parts])


def _frames(stored: bytes) -> Iterator[bytes]:
    at = 0
    while at < len(stored):
        (length,) = _LENGTH.unpack_from(stored, at)
        yield stored[at + _LENGTH.size : (at := at + _LENGTH.size + length)]


class Incidents:
    def __init__(self, connection: Connection, keys: Keys) -> None:
        self._connection, self._keys = connection, keys

    async def rows(self, stream: str, incident: str) -> tuple[Description, list[bytes]] | None:
        stored = await self._connection.command("HGET", self._keys.of(stream).incidents, incident)
        if not stored:
            return None
        first, *entries = _frames(stored)
        description = msgspec.msgpack.decode(first, type=Description)
        return (description, entries) if description.stream == stream else None
