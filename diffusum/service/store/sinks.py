"""Which sinks the deployment has, or had. One that is replaced, as by a corrected URL, hands its backlog on."""

from collections.abc import Sequence

from diffusum.service.store.connection import Connection, Script
from diffusum.service.store.keys import Keys

# A sink's field holds when a replica last had it, and a further field names its successor (`:heir`).
_ABSENCES = Script("""#!lua flags=allow-oom
local now, absences = tonumber(redis.call('TIME')[1]), {}
for i = 2, #ARGV do
  if i <= 1 + ARGV[1] then
    redis.call('HSET', KEYS[1], ARGV[i], now)
  else
    redis.call('HSETNX', KEYS[1], ARGV[i], now)
    local known = redis.call('HMGET', KEYS[1], ARGV[i], ARGV[i] .. ':heir')
    absences[#absences + 1] = {now - known[1], known[2]}
  end
end
return absences
""")
_SET_SUCCESSOR = Script("#!lua flags=allow-oom\nreturn redis.call('HSET', KEYS[1], ARGV[1] .. ':heir', ARGV[2])")
_SEVERITIES_SINCE = Script("""#!lua flags=allow-oom
local clock = redis.call('TIME')
redis.call('HSETNX', KEYS[1], ':severities', string.format('%d.%06d', clock[1], clock[2]))
return redis.call('HGET', KEYS[1], ':severities')
""")


class Sinks:
    def __init__(self, connection: Connection, keys: Keys) -> None:
        self._connection, self._key = connection, keys.sinks

    async def absences(self, ours: Sequence[str], others: Sequence[str]) -> list[tuple[int, str | None]]:
        """Renew `ours`. For each of the `others`: for how many seconds no replica has had it, and its successor."""
        found = await self._connection.run(_ABSENCES, [self._key], len(ours), *ours, *others)
        return [(seconds, successor and successor.decode()) for seconds, successor in found]

    async def set_successor(self, sink: str, successor: str) -> None:
        await self._connection.run(_SET_SUCCESSOR, [self._key], sink, successor)

    async def severities_since(self) -> float:
        """When a replica first asked. Alerts from before then were sent without a severity."""
        return float(await self._connection.run(_SEVERITIES_SINCE, [self._key]))

    async def forget(self, sink: str) -> None:
        await self._connection.command("HDEL", self._key, sink, f"{sink}:heir")
