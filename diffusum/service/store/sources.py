"""Which replica runs each source, and what it last reported. One hash holds `NAME/lease` and `NAME/report`."""

from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from diffusum.service.store.connection import Connection, Script
from diffusum.service.store.keys import Keys
from diffusum.service.streams.sources import Lease, Report, SourceHealth, health_of
from diffusum.service.streams.uptime import Uptime

LEASE_S = 10
# A lease is "holder renewed ends". A new holder leaves the last report in place, to go on from it.
_PRELUDE = """#!lua flags=allow-oom
local clock = redis.call('TIME')
local now, me = clock[1] + clock[2] / 1e6, ARGV[1]
local function lease(name)
  local holder, ends = string.match(redis.call('HGET', KEYS[1], name .. '/lease') or '- 0 0', '(%S+) %S+ (%S+)')
  return holder, tonumber(ends)
end
local function hold(name, seconds)
  redis.call('HSET', KEYS[1], name .. '/lease', string.format('%s %.3f %.3f', me, now, now + seconds))
end
"""
_CLAIM = Script(f"""{_PRELUDE}
redis.call('HSETNX', KEYS[1], 'deployment', me)
for i = 2, #ARGV, 2 do
  local holder, ends = lease(ARGV[i])
  if holder == me or ends <= now then
    hold(ARGV[i], {LEASE_S})
    redis.call(holder == me and ends > now and 'HSET' or 'HSETNX', KEYS[1], ARGV[i] .. '/report', ARGV[i + 1])
  end
end
return redis.call('HGETALL', KEYS[1])
""")
_RELEASE = Script(f"{_PRELUDE} if lease(ARGV[2]) == me then hold(ARGV[2], 0) end")
_REPLACE_IF_FREE = Script(f"""{_PRELUDE}
if select(2, lease(ARGV[2])) > now then return end
if ARGV[3] then
  redis.call('HSET', KEYS[1], ARGV[2] .. '/report', ARGV[3])
else
  redis.call('HDEL', KEYS[1], ARGV[2] .. '/report', ARGV[2] .. '/lease')
end
""")
_READ = Script("#!lua flags=no-writes\nreturn redis.call('HGETALL', KEYS[1])")


class Known(NamedTuple):
    report: Report
    lease: Lease


class Sources:
    def __init__(self, connection: Connection, keys: Keys) -> None:
        self._connection, self._keys, self.me = connection, [keys.sources], keys.writer
        self.deployment = ""
        """The same on all replicas of this store, and on no others. Known once a source has been claimed."""

    async def claim(self, reports: Mapping[str, Report]) -> dict[str, Known]:
        """Renew or take the lease of each of these that no other replica holds. Gives every source."""
        if not reports:
            return await self.all()
        pairs = [part for name, report in reports.items() for part in (name, msgspec.json.encode(report))]
        return self._decoded(await self._connection.run(_CLAIM, self._keys, self.me, *pairs))

    async def all(self) -> dict[str, Known]:
        return self._decoded(await self._connection.run(_READ, self._keys))

    async def health(self, uptime: Uptime, now: float) -> dict[str, SourceHealth]:
        return {name: health_of(*known, uptime, now) for name, known in (await self.all()).items()}

    async def release(self, name: str) -> None:
        await self._connection.run(_RELEASE, self._keys, self.me, name)

    async def mark_removed(self, name: str, report: Report) -> None:
        removed = msgspec.json.encode(msgspec.structs.replace(report, is_removed=True))
        await self._connection.run(_REPLACE_IF_FREE, self._keys, self.me, name, removed)

    async def forget(self, name: str) -> None:
        await self._connection.run(_REPLACE_IF_FREE, self._keys, self.me, name)

    def _decoded(self, reply: list[bytes]) -> dict[str, Known]:
        fields = {field.decode(): value.decode() for field, value in zip(reply[::2], reply[1::2], strict=True)}
        self.deployment, known = fields.get("deployment", self.deployment), {}
        for name in sorted(field.removesuffix("/lease") for field in fields if field.endswith("/lease")):
            holder, renewed, ends = fields[f"{name}/lease"].split()
            report = msgspec.json.decode(fields[f"{name}/report"], type=Report)
            known[name] = Known(report, Lease(holder, float(renewed), float(ends)))
        return known
