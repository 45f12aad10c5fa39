"""What replicas agree on for a while: which versions of models are being served, and who runs a periodic task."""

from collections.abc import Sequence

from diffusum.service.store.connection import Connection, Script
from diffusum.service.store.keys import Keys

_LEASE_S = 10
# Redis's clock is the only one that all replicas share.
_RENEW = Script("""#!lua flags=allow-oom
local now = tonumber(redis.call('TIME')[1])
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
for i = 2, #ARGV do redis.call('ZADD', KEYS[1], now + ARGV[1], ARGV[i]) end
return redis.call('ZRANGE', KEYS[1], 0, -1)
""")
_TAKE_TURN = Script("""#!lua flags=allow-oom
if redis.call('PTTL', KEYS[1]) > tonumber(ARGV[1]) then redis.call('DEL', KEYS[1]) end  -- the interval was shortened
return redis.call('SET', KEYS[1], 1, 'NX', 'PX', ARGV[1])
""")


class Leases:
    def __init__(self, connection: Connection, keys: Keys) -> None:
        self._connection, self._keys, self._key = connection, keys, keys.model_leases

    async def renew(self, versions: Sequence[str]) -> set[str]:
        live = await self._connection.run(_RENEW, [self._key], _LEASE_S, *versions)
        return {version.decode() for version in live}

    async def take_turn(self, task: str, interval_s: float) -> bool:
        key, interval_ms = self._keys.turn(task), max(round(1000 * interval_s), 1)
        return bool(await self._connection.run(_TAKE_TURN, [key], interval_ms))

    async def live(self) -> set[str]:
        return await self.renew([])
