"""Reads streams' records: first their heads, and then only what the reader lacks."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any
from zlib import crc32

from diffusum.service.history import entries, ring_buffer
from diffusum.service.problems import Problem
from diffusum.service.store import formats
from diffusum.service.store.connection import Connection, together
from diffusum.service.store.keys import Keys, ShardKeys
from diffusum.service.streams.records import Record, Setup

Found = tuple[dict[str, Record | None], dict[str, Problem]]
_FIELDS_A_CALL = 20_000
_CHECKPOINTS_A_CALL = 500
_MOST_READS = 20


class Records:
    def __init__(self, connection: Connection, keys: Keys) -> None:
        self._connection, self._keys = connection, keys

    async def load(self, streams: Sequence[str], known: Mapping[str, Record | None] | None = None) -> Found:
        """Each stream's record or None, and a refusal for each that can't be read.

        The engine's state is read only if `known` is given: the records that the caller already has.
        """
        found: Found = {}, {}

        async def load_shard(shard: int, ids: Sequence[str]) -> None:
            try:
                await self._load(self._keys.shards[shard], ids, known, found)
            except Problem as problem:
                found[1].update({stream: problem for stream in ids if stream not in found[0]})

        await together(load_shard(*group) for group in self._keys.by_shard(streams).items())
        return found

    async def get(self, stream: str, with_state: bool = False) -> Record | None:
        records, failures = await self.load([stream], {} if with_state else None)
        if failures:
            raise failures[stream]
        return records[stream]

    async def recent(self, stream: str, record: Record, wanted: range) -> list[bytes]:
        """The entries of those rows, from the first that the ring still has."""
        if not wanted:
            return []
        found = await self._fields(self._keys.of(stream).rows, ring_buffer.places_of(record.setup, wanted))
        lost = [at for at, index in enumerate(wanted) if not found[at] or entries.index_of(found[at]) != index]
        return found[lost[-1] + 1 :] if lost else found

    async def entries(self, wanted: Sequence[tuple[str, Setup, range]]) -> list[list[bytes]]:
        """What lies in the places of those rows of each stream, in one read a shard."""
        places = [ring_buffer.places_of(setup, indices) for _, setup, indices in wanted]
        by_key: dict[str, dict[bytes, None]] = {}
        for (stream, _, _), own in zip(wanted, places, strict=True):
            by_key.setdefault(self._keys.of(stream).rows, {}).update(dict.fromkeys(own))
        found: dict[bytes, bytes | None] = {}
        for key, fields in by_key.items():
            found.update(zip(fields, await self._fields(key, list(fields)), strict=True))
        return [[entry for place in own if (entry := found[place])] for own in places]

    async def _load(
        self, keys: ShardKeys, ids: Sequence[str], known: Mapping[str, Record | None] | None, found: Found
    ) -> None:
        """The parts are read one after another, so a commit may come between them. That stream is then read again."""
        records, failures = found
        for attempt in range(_MOST_READS):
            heads, partial_ones = await self._fields(keys.states, ids), {}
            for stream, head in zip(ids, heads, strict=True):
                old = known.get(stream) if known and not attempt else None
                if not head or (old and head.startswith(old.version)):
                    records[stream] = head and old
                    continue
                try:
                    record = formats.from_head(stream, head)
                except Problem as problem:
                    failures[stream] = problem
                except formats.DAMAGE:
                    failures[stream] = _damaged(stream)
                else:
                    if record.lineage:
                        partial_ones[stream] = record, old
                    else:
                        records[stream] = record
            ids = await self._complete(keys, partial_ones, known is not None, records) if partial_ones else ()
            if not ids:
                return
        for stream, head in zip(ids, await self._fields(keys.states, ids), strict=True):
            busy = Problem("overloaded", "Other replicas keep writing to this stream; retry.")
            failures[stream] = _damaged(stream) if head and head.startswith(partial_ones[stream][0].version) else busy

    async def _complete(
        self,
        keys: ShardKeys,
        heads: dict[str, tuple[Record, Record | None]],
        with_state: bool,
        records: dict[str, Record | None],
    ) -> list[str]:
        """Add to each head what belongs to it. Gives the streams for which that has changed meanwhile."""
        torn, cold, lacking = set[str](), [], {}
        for stream, (record, old) in heads.items():
            ahead = record.count - old.count if old else 0
            if old and old.lineage == record.lineage and 0 < ahead <= old.setup.ring - len(old.behind):
                record.setup, record.behind = old.setup, old.behind
                record.state, record.learned, record.slot = old.state, old.learned, old.slot
                lacking[stream] = range(old.count, record.count)
            else:
                cold.append(stream)
        parts = [(keys.setups, formats.add_setup), *[(keys.checkpoints, formats.add_checkpoint)] * with_state]
        for key, add in parts if cold else ():
            for stream, stored in zip(cold, await self._fields(key, cold, _CHECKPOINTS_A_CALL), strict=True):
                try:
                    torn.update(() if add(heads[stream][0], stored) else [stream])
                except formats.DAMAGE:
                    torn.add(stream)
        for stream in cold if with_state else ():
            if stream not in torn and (record := heads[stream][0]).saved < record.count:
                lacking[stream] = range(record.saved, record.count)

        places = []
        for stream, wanted in lacking.items():
            places += ring_buffer.places_of(heads[stream][0].setup, wanted)
        found, at, was_cold = await self._fields(keys.rows, places), 0, set(cold)
        for stream, wanted in lacking.items():
            (record, old), own = heads[stream], found[at : (at := at + len(wanted))]
            if None in own or entries.index_of(own[0]) != wanted.start or entries.index_of(own[-1]) != wanted[-1]:
                torn.add(stream)
            elif stream not in was_cold and old and _digest(old, own) != record.digest:
                torn.add(stream)  # the store lost rows that we had, and has others in their place
            else:
                record.behind += tuple(own)
        records.update({stream: record for stream, (record, _) in heads.items() if stream not in torn})
        return list(torn)

    async def _fields(self, key: str, fields: Sequence[str | bytes], size: int = _FIELDS_A_CALL) -> list[Any]:
        values = []
        for start in range(0, len(fields), size):
            read = partial(self._connection.raw, key, "HMGET", key, *fields[start : start + size])
            values += await self._connection.attempt(read, key)
        return values


def _digest(old: Record, later: list[bytes]) -> int:
    digest, width = old.digest, len(old.setup.features)
    for entry in later:
        digest = crc32(entries.values_of(entry, width), digest)
    return digest


def _damaged(stream: str) -> Problem:
    return Problem("internal", f"The stored state of stream {stream!r} is damaged.")
