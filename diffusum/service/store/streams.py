"""Listing and counting streams."""

import heapq
import itertools
from collections.abc import Sequence

from diffusum.service.store.connection import Connection, Script, together
from diffusum.service.store.keys import Keys, ShardKeys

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

    async def page(self, after: str, limit: int, search: str = "", alerting: bool = False) -> list[str]:
        """Up to `limit` ids above `after`, in order, that contain `search` (ASCII letters in either case)."""

        async def from_shard(keys: ShardKeys) -> list[bytes]:
            key = keys.alerting if alerting else keys.ids
            found: list[bytes] = []
            reached = after.encode()
            while len(found) < limit:
                arguments = (b"(" + reached, _IDS_A_SEARCH if search else limit, search.encode().lower(), limit)
                reached, matches = await self._connection.run(_SEARCH, [key], *arguments)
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

    async def deletions(self, streams: Sequence[str]) -> dict[str, float]:
        """When each of these was last deleted, for those that lately were."""
        found: dict[str, float] = {}
        for shard, ids in self._keys.by_shard(streams).items():
            scores = await self._connection.command("ZMSCORE", self._keys.shards[shard].deleted, *ids)
            found |= {stream: float(score) for stream, score in zip(ids, scores, strict=True) if score is not None}
        return found

    async def due(self, now: float, limit: int) -> list[str]:
        """Streams whose silence deadline has come."""
        query = ("-inf", now, "BYSCORE", "LIMIT", 0, limit)
        found = await together(self._connection.command("ZRANGE", keys.deadlines, *query) for keys in self._keys.shards)
        return [stream.decode() for streams in found for stream in streams]
