"""How many streams each watch has. They are counted when somebody asks, and replicas share the result for a while."""

import asyncio
import time
from collections import Counter
from contextlib import suppress

import msgspec

from diffusum.service.store import formats
from diffusum.service.store.connection import Connection, Script
from diffusum.service.store.keys import Keys

_STREAMS_A_READ = 1000
_KEPT_FOR = 20  # times as long as the count took, so that counting gets a twentieth of a replica at most
_KEEP = Script("#!lua flags=allow-oom\nredis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])")


class WatchSize(msgspec.Struct):
    """`alerting` of its streams are in alarm or silent."""

    name: str
    streams: int
    alerting: int


class WatchSizes:
    def __init__(self, connection: Connection, keys: Keys) -> None:
        self._connection, self._keys, self._counting = connection, keys, asyncio.Lock()

    async def read(self) -> list[WatchSize]:
        """Of those that have streams, by name."""
        async with self._counting:
            if stored := await self._connection.command("GET", self._keys.watch_sizes):
                return msgspec.json.decode(stored, type=list[WatchSize])
            started, sizes = time.monotonic(), await self._count()
            kept_ms = 1 + int(1000 * _KEPT_FOR * (time.monotonic() - started))
            await self._connection.run(_KEEP, [self._keys.watch_sizes], msgspec.json.encode(sizes), kept_ms)
            return sizes

    async def _count(self) -> list[WatchSize]:
        streams, alerting, ask = Counter[str](), Counter[str](), self._connection.command
        for keys in self._keys.shards:
            start = b"-"
            while ids := await ask("ZRANGE", keys.ids, start, "+", "BYLEX", "LIMIT", 0, _STREAMS_A_READ):
                start = b"(" + ids[-1]
                for stored in filter(None, await ask("HMGET", keys.setups, *ids)):
                    with suppress(*formats.DAMAGE):
                        watch, is_alerting = formats.outline_of(stored)
                        if watch:
                            streams[watch] += 1
                            alerting[watch] += is_alerting
        return [WatchSize(name, size, alerting[name]) for name, size in sorted(streams.items())]
