"""Reading and listing stream records."""

import heapq
import itertools
from collections.abc import Sequence
from functools import partial

from diffusum.service.problems import Problem
from diffusum.service.store.connection import Connection, Script, together
from diffusum.service.store.keys import Keys, ShardKeys
from diffusum.service.streams.records import Record

_STREAMS_A_CALL = 2000
_SEARCH = Script("""#!lua flags=no-writes
local ids, found = redis.call('ZRANGE', KEYS[1], ARGV[1], '+', 'BYLEX', 'LIMIT', 0, ARGV[2]), {}
for _, id in ipairs(ids) do
  if string.find(string.lower(id), ARGV[3], 1, true) then found[#found + 1] = id end
  if #found == tonumber(ARGV[4]) then return {id, found} end
end
return {#ids == tonumber(ARGV[2]) and ids[#ids] or '', found}
""")
_IDS_A_SEARCH = 5000


class Streams:
    def __init__(self, connection: Connection, keys: Keys) -> None:
        self._connection, self._keys = connection, keys

    async def load(self, streams: Sequence[str]) -> tuple[dict[str, Record | None], dict[str, Problem]]:
        """Each stream's record or None, and a refusal for each that can't be read."""
        records: dict[str, Record | None] = {}
        failures: dict[str, Problem] = {}

        async def load_shard(shard: int, ids: Sequence[str]) -> None:
            key = self._keys.shards[shard].states
            for start in range(0, len(ids), _STREAMS_A_CALL):
                part = ids[start : start + _STREAMS_A_CALL]
                try:
                    values = await self._connection.attempt(
                        partial(self._connection.raw, key, "HMGET", key, *part), key
                    )
                except Problem as problem:
                    failures.update(dict.fromkeys(ids[start:], problem))
                    return
                for stream, stored in zip(part, values, strict=True):
                    try:
                        records[stream] = Record.decode(stream, stored) if stored else None
                    except Problem as problem:
                        failures[stream] = problem

        await together(load_shard(*group) for group in self._keys.by_shard(streams).items())
        return records, failures

    async def get(self, stream: str) -> Record | None:
        records, failures = await self.load([stream])
        if failures:
            raise failures[stream]
        return records[stream]

    async def page(self, after: str, limit: int, search: str = "", alerting: bool = False) -> list[str]:
        """Up to `limit` ids above `after`, in order, that contain `search` (ASCII letters in either case)."""

        async def from_shard(keys: ShardKeys) -> list[bytes]:
            key = keys.alerting if alerting else keys.ids
            found: list[bytes] = []
            reached = after.encode()
            while len(found) < limit:
                arguments = (b"(" + reached, _IDS_A_SEARCH if search else limit, search.encode().lower(), limit)
                call = partial(self._connection.evaluate, _SEARCH, [key], *arguments)
                reached, matches = await self._connection.attempt(call, key)
                found += matches
                if not reached:
                    break
            return found

        merged = heapq.merge(*await together(map(from_shard, self._keys.shards)))
        return [stream.decode() for stream in itertools.islice(merged, limit)]

    async def counts(self) -> tuple[int, int]:
        """All streams, and those alerting."""
        names = [key for keys in self._keys.shards for key in (keys.ids, keys.alerting)]
        sizes = await together(self._connection.command("ZCARD", key) for key in names)
        return sum(sizes[0::2]), sum(sizes[1::2])

    async def due(self, now: float, limit: int) -> list[str]:
        """Streams whose silence deadline has come."""
        query = ("-inf", now, "BYSCORE", "LIMIT", 0, limit)
        found = await together(self._connection.command("ZRANGE", keys.deadlines, *query) for keys in self._keys.shards)
        return [stream.decode() for streams in found for stream in streams]
