"""The alerts that a sink began to fire lately, and must keep firing for a while even if their incidents end."""

from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple

import msgspec

from diffusum.events import Event
from diffusum.service.store.connection import Connection, Script
from diffusum.service.store.keys import Keys

_PAGE = 200
_PRELUDE = """#!lua flags=allow-oom
local events, ends = unpack(KEYS)
local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6
local function described(scored)
  local found = {}
  for i = 1, #scored, 2 do
    found[#found + 1] = {redis.call('HGET', events, scored[i]), tostring(scored[i + 1] - now)}
  end
  return found
end
"""
# The keys expire, since a sink that has been removed releases nothing.
_PUT = Script(f"""{_PRELUDE}
redis.call('HSET', events, ARGV[1], ARGV[2])
redis.call('ZADD', ends, now + ARGV[3], ARGV[1])
for _, key in ipairs(KEYS) do redis.call('EXPIRE', key, math.ceil(ARGV[3] + 3600)) end
""")
_IS_HELD = Script(f"{_PRELUDE}return tonumber(redis.call('ZSCORE', ends, ARGV[1]) or 0) > now")
_DUE = Script(f"""{_PRELUDE}
return described(redis.call('ZRANGE', ends, '-inf', now, 'BYSCORE', 'LIMIT', 0, {_PAGE}, 'WITHSCORES'))
""")
_SCAN = Script(f"""{_PRELUDE}
local page = redis.call('ZSCAN', ends, ARGV[1], 'COUNT', {_PAGE})
return {{page[1], described(page[2])}}
""")
_REMOVE = Script(f"""{_PRELUDE}
for i = 2, #ARGV do
  if ARGV[1] == 'any' or tonumber(redis.call('ZSCORE', ends, ARGV[i]) or 0) <= now then
    redis.call('ZREM', ends, ARGV[i])
    redis.call('HDEL', events, ARGV[i])
  end
end
""")


class Hold(NamedTuple):
    event: Event
    left_s: float


def alert_id(event: Event) -> str:
    """An incident that escalates has two alerts, one after the other."""
    return f"{event.incident}/{event.severity}"


class Holds:
    def __init__(self, connection: Connection, keys: Keys, sink: str) -> None:
        self._connection, self._keys = connection, keys.holds(sink)

    async def put(self, event: Event, for_s: float) -> None:
        await self._connection.run(_PUT, self._keys, alert_id(event), msgspec.json.encode(event), for_s)

    async def is_held(self, event: Event) -> bool:
        return bool(await self._connection.run(_IS_HELD, self._keys, alert_id(event)))

    async def due(self) -> list[Hold]:
        """Some of those whose time is up."""
        return _decoded(await self._connection.run(_DUE, self._keys))

    async def pages(self) -> AsyncIterator[list[Hold]]:
        """Those whose time is not up. One may come twice."""
        cursor = None
        while cursor != b"0":
            cursor, found = await self._connection.run(_SCAN, self._keys, cursor or 0)
            yield [hold for hold in _decoded(found) if hold.left_s > 0]

    async def cancel(self, event: Event) -> None:
        await self._connection.run(_REMOVE, self._keys, "any", alert_id(event))

    async def release(self, holds: Sequence[Hold]) -> None:
        """One that has been put again since it was due stays."""
        await self._connection.run(_REMOVE, self._keys, "due", *(alert_id(hold.event) for hold in holds))


def _decoded(found: list[list[bytes]]) -> list[Hold]:
    return [Hold(msgspec.json.decode(event, type=Event), float(left_s)) for event, left_s in found]
