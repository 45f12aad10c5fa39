"""One sink's consumer group on one shard's event log."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from diffusum.events import Event
from diffusum.service.store.connection import Connection, Script
from diffusum.service.store.events import BLOCK_MS, Cursor, decode_entry

_EVENTS_AT_ONCE = 16
_BEGINNING = b"0-0"
_FORGET_CONSUMER_MS = 86_400_000
_PRELUDE = """#!lua flags=allow-oom
local function fields(list) local t = {} for i = 1, #list, 2 do t[list[i]] = list[i + 1] end return t end
local function position(id) return tonumber(string.sub(id, 3)) end
local groups = {}
local function list_groups()
  for _, listed in ipairs(redis.call('EXISTS', KEYS[1]) == 1 and redis.call('XINFO', 'GROUPS', KEYS[1]) or {}) do
    groups[fields(listed)['name']] = fields(listed)
  end
end
"""
# A new group begins at the first event that any of ARGV[2…] is still owed, or else at the end. Gives 1 if it is new.
_JOIN = Script(f"""{_PRELUDE}
list_groups()
if groups[ARGV[1]] then return 0 end
local start
for i = 2, #ARGV do
  local group = groups[ARGV[i]]
  if group then
    local pending = redis.call('XPENDING', KEYS[1], ARGV[i])[2]
    start = math.min(start or math.huge, pending and position(pending) - 1 or position(group['last-delivered-id']))
  end
end
redis.call('XGROUP', 'CREATE', KEYS[1], ARGV[1], start and string.format('0-%d', start) or '$', 'MKSTREAM')
return 1
""")
_COUNT = """list_groups()
local group = groups[ARGV[1]]
local log = group and fields(redis.call('XINFO', 'STREAM', KEYS[1]))
local unread = group and position(log['last-generated-id']) - position(group['last-delivered-id'])
"""
_LAG = Script(f"{_PRELUDE}{_COUNT}return group and unread + group['pending'] or 0")
# Gives new events, how many were trimmed unread before them, and the log's end. A group that has gone went with its
# log, so it is made again at the beginning.
_READ = Script(f"""{_PRELUDE}
list_groups()
if not groups[ARGV[1]] then redis.call('XGROUP', 'CREATE', KEYS[1], ARGV[1], '0', 'MKSTREAM') end
{_COUNT}
local found = unread > 0
  and redis.call('XREADGROUP', 'GROUP', ARGV[1], ARGV[2], 'COUNT', ARGV[3], 'STREAMS', KEYS[1], '>')
return {{found and found[1][2] or {{}}, math.max(unread - log['length'], 0), log['last-generated-id']}}
""")
_NAMES = Script(
    f"{_PRELUDE}list_groups() local names = {{}} for name in pairs(groups) do names[#names + 1] = name end return names"
)
# After a failover that lost events, another may have this one's place.
_ACKNOWLEDGE = Script("""#!lua flags=allow-oom
local entry = redis.call('XRANGE', KEYS[1], ARGV[2], ARGV[2])[1]
if entry and cjson.decode(entry[2][6]).id ~= ARGV[3] then return 0 end
return redis.call('XACK', KEYS[1], ARGV[1], ARGV[2])
""")


class Pending(NamedTuple):
    position: int
    event: Event


class Group:
    def __init__(
        self, connection: Connection, keys: Sequence[str], shard: int, name: str, consumer: str, takeover_s: float
    ) -> None:
        self._connection, self._key, self._name, self._consumer = connection, keys[shard], name, consumer
        self._cursor = partial(Cursor.unknown(len(keys)).moved, shard)
        self._takeover_ms = round(1000 * takeover_s)
        self._claim_from = _BEGINNING

    @property
    def has_more_to_claim(self) -> bool:
        return self._claim_from != _BEGINNING

    async def join(self, replaced: Sequence[str]) -> bool:
        """True if the group is new."""
        is_new = await self._run(_JOIN, self._name, *replaced)
        for consumer in await self._call("xinfo_consumers", self._name):
            if not consumer["pending"] and consumer["idle"] > _FORGET_CONSUMER_MS:
                await self._call("xgroup_delconsumer", self._name, consumer["name"])
        return bool(is_new)

    async def all_names(self) -> list[str]:
        return [name.decode() for name in await self._run(_NAMES)]

    async def destroy(self) -> None:
        await self._call("xgroup_destroy", self._name)

    async def lag(self) -> int:
        return int(await self._run(_LAG, self._name))

    async def read(self) -> tuple[list[Pending], int]:
        """New events, and how many were trimmed undelivered. If there are none, it waits up to a second for some."""
        entries, lost, end = await self._run(_READ, self._name, self._consumer, _EVENTS_AT_ONCE)
        if not entries:
            wait = ("XREAD", "COUNT", 1, "BLOCK", BLOCK_MS, "STREAMS", self._key, end)
            await self._connection.attempt(partial(self._connection.exchange, self._key, wait), self._key)
        return self._pending([(key, dict(zip(flat[::2], flat[1::2], strict=True))) for key, flat in entries]), lost

    async def claim(self) -> tuple[list[Pending], int]:
        """The next events that a consumer has left. A call looks at a part of those pending, so it keeps its place."""
        self._claim_from, entries, trimmed = await self._call(
            "xautoclaim", self._name, self._consumer, self._takeover_ms, self._claim_from, _EVENTS_AT_ONCE
        )
        return self._pending(entries), len(trimmed)

    def _pending(self, entries: list[Any]) -> list[Pending]:
        found = []
        for mark, event, _ in (decode_entry(*entry) for entry in entries):
            assert event
            event.cursor = self._cursor(mark).encode()
            found.append(Pending(mark.position, event))
        return found

    async def hold(self, positions: list[int]) -> None:
        """Show that these are still being worked on, so that no other replica takes them over."""
        await self._call("xclaim", self._name, self._consumer, 0, [f"0-{at}" for at in positions], justid=True)

    async def acknowledge(self, pending: Pending) -> None:
        await self._run(_ACKNOWLEDGE, self._name, f"0-{pending.position}", pending.event.id)

    async def _run(self, script: Script, *arguments: Any) -> Any:
        return await self._connection.run(script, [self._key], *arguments)

    async def _call(self, command: str, *arguments: Any, **options: Any) -> Any:
        call = partial(getattr(self._connection.client, command), self._key, *arguments, **options)
        return await self._connection.attempt(call, self._key)
