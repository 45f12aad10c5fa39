"""One sink's consumer group on one shard's event log."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from redis import exceptions

from diffusum.events import Event
from diffusum.service.store.connection import Connection, Script
from diffusum.service.store.events import BLOCK_MS, Cursor, decode_entry

_EVENTS_AT_ONCE = 16
_FORGET_CONSUMER_MS = 86_400_000
# Makes the group at ARGV[2] if it is missing. Counts the events not yet done, and those trimmed unread.
_STATUS = Script("""#!lua flags=allow-oom
local function fields(list) local t = {} for i = 1, #list, 2 do t[list[i]] = list[i + 1] end return t end
local function position(id) return tonumber(string.sub(id, 3)) end
redis.pcall('XGROUP', 'CREATE', KEYS[1], ARGV[1], ARGV[2], 'MKSTREAM')
local log = fields(redis.call('XINFO', 'STREAM', KEYS[1]))
local last = position(log['last-generated-id'])
for _, listed in ipairs(redis.call('XINFO', 'GROUPS', KEYS[1])) do
  local group = fields(listed)
  if group['name'] == ARGV[1] then
    local unread = last - position(group['last-delivered-id'])
    return {unread + group['pending'], math.max(unread - log['length'], 0)}
  end
end
""")


class Group:
    def __init__(
        self, connection: Connection, keys: Sequence[str], shard: int, name: str, consumer: str, takeover_s: float
    ) -> None:
        self._connection, self._key, self._name, self._consumer = connection, keys[shard], name, consumer
        self._cursor = partial(Cursor.unknown(len(keys)).moved, shard)
        self._takeover_ms = round(1000 * takeover_s)

    async def join(self) -> None:
        await self._status("$")
        for consumer in await self._call("xinfo_consumers", self._name):
            if not consumer["pending"] and consumer["idle"] > _FORGET_CONSUMER_MS:
                await self._call("xgroup_delconsumer", self._name, consumer["name"])

    async def lag(self) -> int:
        return (await self._status("0"))[0]

    async def take(self) -> tuple[list[tuple[int, Event]], int]:
        """Events that another consumer left, or else new ones, by position; and how many were trimmed undelivered."""
        lost = (await self._status("0"))[1]  # a group that has gone went with its log, so it restarts at the beginning
        _, entries, trimmed = await self._call(
            "xautoclaim", self._name, self._consumer, self._takeover_ms, "0", _EVENTS_AT_ONCE
        )
        if entries:
            lost = 0  # still unread, so counted when they are passed over
        else:
            reply = await self._connection.attempt(self._read, self._key)
            entries = reply[0][1] if reply else []
        events = []
        for mark, event, _ in (decode_entry(*entry) for entry in entries):
            assert event
            event.cursor = self._cursor(mark).encode()
            events.append((mark.position, event))
        return events, lost + len(trimmed)

    async def hold(self, positions: list[int]) -> None:
        """Show that these are still being worked on, so that no other replica takes them over."""
        await self._call(
            "xclaim", self._name, self._consumer, 0, [f"0-{position}" for position in positions], justid=True
        )

    async def acknowledge(self, position: int) -> None:
        await self._call("xack", self._name, f"0-{position}")

    async def _read(self) -> Any:
        try:
            return await self._connection.client.xreadgroup(
                self._name, self._consumer, {self._key: ">"}, _EVENTS_AT_ONCE, BLOCK_MS
            )
        except exceptions.ResponseError as error:
            if not str(error).startswith(("NOGROUP", "UNBLOCKED")):
                raise
            return None

    async def _status(self, start: str) -> list[int]:
        call = partial(self._connection.evaluate, _STATUS, [self._key], self._name, start)
        return list(await self._connection.attempt(call, self._key))

    async def _call(self, command: str, *arguments: Any, **options: Any) -> Any:
        call = partial(getattr(self._connection.client, command), self._key, *arguments, **options)
        return await self._connection.attempt(call, self._key)
