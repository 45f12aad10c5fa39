"""Which versions of which models are being served by a living replica."""

from collections.abc import Sequence

from diffusum.service.store.connection import Connection, Script

_LEASE_S = 10
# Redis's clock is the only one that all replicas share.
_RENEW = Script("""#!lua
local now = tonumber(redis.call('TIME')[1])
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
for i = 2, #ARGV do redis.call('ZADD', KEYS[1], now + ARGV[1], ARGV[i]) end
return redis.call('ZRANGE', KEYS[1], 0, -1)
""")


class Leases:
    def __init__(self, connection: Connection, key: str) -> None:
        self._connection, self._key = connection, key

    async def renew(self, versions: Sequence[str]) -> set[str]:
        live = await self._connection.attempt(
            lambda: self._connection.evaluate(_RENEW, [self._key], _LEASE_S, *versions), self._key
        )
        return {version.decode() for version in live}

    async def live(self) -> set[str]:
        return await self.renew([])
