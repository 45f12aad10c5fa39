"""The deployment's clock, which is Redis's, and its memory of when no replica could write."""

import time
from itertools import pairwise

from diffusum.service.store.connection import Connection, Script
from diffusum.service.store.keys import Keys
from diffusum.service.streams.uptime import Uptime

_OUTAGE_S = 2
_MOST_OUTAGES = 200
# The list is the last beat, and then the end and the start of each outage, the latest first. Before the first beat,
# and before the oldest outage that is remembered, nobody is known to have been up. A full Redis refuses the script.
_BEAT = Script("""#!lua
local clock = redis.call('TIME')
local now = string.format('%d.%06d', clock[1], clock[2])
local last = redis.call('LINDEX', KEYS[1], 0)
if not last then
  redis.call('LPUSH', KEYS[1], 0, now, now)
elseif now - last > tonumber(ARGV[1]) then
  redis.call('LPUSH', KEYS[1], now, now)
  redis.call('LTRIM', KEYS[1], 0, 2 * ARGV[2])
  redis.call('LSET', KEYS[1], -1, 0)
elseif now - last > ARGV[1] / 4 then
  redis.call('LSET', KEYS[1], 0, now)
end
return {now, redis.call('LRANGE', KEYS[1], 1, -1)}
""")
_TIME = Script("#!lua flags=no-writes\nreturn redis.call('TIME')")
_SLOW_REPLY_S = 0.1


class SharedClock:
    def __init__(self, connection: Connection, keys: Keys) -> None:
        self._connection, self._key = connection, keys.beats
        self._ahead_s = time.time() - time.monotonic()

    def now(self) -> float:
        return time.monotonic() + self._ahead_s

    async def set(self) -> None:
        seconds, microseconds = await self._connection.evaluate(_TIME, [self._key])
        self._ahead_s = int(seconds) + int(microseconds) / 1e6 - time.monotonic()

    async def beat(self) -> Uptime:
        """Tell the store that a replica is up."""
        asked = time.monotonic()
        now, moments = await self._connection.run(_BEAT, [self._key], _OUTAGE_S, _MOST_OUTAGES)
        # A slow reply, or a process that was paused, tells the time too roughly.
        if (answered := time.monotonic()) - asked < _SLOW_REPLY_S:
            self._ahead_s = float(now) - (asked + answered) / 2
        return _uptime(moments)

    async def uptime(self) -> Uptime:
        """As of the last beat. A full Redis answers this too."""
        return _uptime(await self._connection.command("LRANGE", self._key, 1, -1))


def _uptime(moments: list[bytes]) -> Uptime:
    return Uptime(tuple(pairwise(map(float, reversed(moments))))[::2])
