"""The events that a sink has rejected: tried a few times more, and then kept for the operator."""

from collections.abc import Sequence

import msgspec

from diffusum.events import Event
from diffusum.service.store.connection import Connection, Script
from diffusum.service.store.keys import Keys

MOST_TRIES = 5
MOST_KEPT = 10_000
_GIVEN_UP = 1e12  # added to when it was given up, in place of when to try again
_PRELUDE = "#!lua flags=allow-oom\nlocal now = tonumber(redis.call('TIME')[1])\n"
_PUT = Script(f"""{_PRELUDE}
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
redis.call('ZADD', KEYS[2], now + ARGV[3], ARGV[1])
if redis.call('ZCARD', KEYS[2]) <= {MOST_KEPT} then return 0 end
local oldest = redis.call('ZRANGE', KEYS[2], {_GIVEN_UP:.0f}, '+inf', 'BYSCORE', 'LIMIT', 0, 1)[1] or ARGV[1]
redis.call('ZREM', KEYS[2], oldest)
return redis.call('HDEL', KEYS[1], oldest)
""")
# Whoever takes an event has ARGV[1] seconds before another replica may.
_TAKE_DUE = Script(f"""{_PRELUDE}
local id = redis.call('ZRANGE', KEYS[2], '-inf', now, 'BYSCORE', 'LIMIT', 0, 1)[1]
if not id then return false end
redis.call('ZADD', KEYS[2], now + ARGV[1], id)
return redis.call('HGET', KEYS[1], id)
""")
_RESEND = Script(f"""{_PRELUDE}
local count = 0
for _, id in ipairs(#ARGV > 0 and ARGV or redis.call('HKEYS', KEYS[1])) do
  if redis.call('HEXISTS', KEYS[1], id) == 1 then count = count + 1; redis.call('ZADD', KEYS[2], 0, id) end
end
return count
""")
_REMOVE = Script(f"""{_PRELUDE}
local count = 0
for _, id in ipairs(#ARGV > 0 and ARGV or redis.call('HKEYS', KEYS[1])) do
  redis.call('ZREM', KEYS[2], id)
  count = count + redis.call('HDEL', KEYS[1], id)
end
return count
""")


class Rejection(msgspec.Struct):
    """An event that a sink would not take. `cause` is its last answer."""

    sink: str
    event: Event
    cause: str
    tries: int
    v: int = 1


class Rejected:
    def __init__(self, connection: Connection, keys: Keys, sink: str) -> None:
        self._connection, self._keys = connection, keys.rejected(sink)

    async def put(self, rejection: Rejection, retry_after_s: float) -> int:
        """Gives how many older ones were dropped to make room."""
        wait_s = retry_after_s if rejection.tries < MOST_TRIES else _GIVEN_UP
        stored = msgspec.json.encode(rejection)
        return int(await self._connection.run(_PUT, self._keys, rejection.event.id, stored, wait_s) or 0)

    async def take_due(self, hold_s: float) -> Rejection | None:
        stored = await self._connection.run(_TAKE_DUE, self._keys, hold_s)
        return msgspec.json.decode(stored, type=Rejection) if isinstance(stored, bytes) else None

    async def resend(self, ids: Sequence[str] = ()) -> int:
        """Those events, or all, are due at once."""
        return int(await self._connection.run(_RESEND, self._keys, *ids) or 0)

    async def remove(self, ids: Sequence[str] = ()) -> int:
        return int(await self._connection.run(_REMOVE, self._keys, *ids) or 0)

    async def count(self) -> int:
        return int(await self._connection.command("HLEN", self._keys[0]))

    async def all(self) -> list[Rejection]:
        stored = await self._connection.command("HVALS", self._keys[0])
        return [msgspec.json.decode(one, type=Rejection) for one in stored]
