"""What is kept of an incident, as fields of one hash:

    ID              its rows: frames, each with its length as a uint32; a description in MessagePack, and then entries
    ID/alarm        its events, and operators' feedback, as JSON
    ID/escalated
    ID/cleared
    ID/feedback
    ID/accepted

The oldest go first, but for those that were named as faults.
"""

import msgspec

from diffusum.events import Event
from diffusum.service.history.entries import frames
from diffusum.service.problems import Problem
from diffusum.service.store.connection import Connection, Script, together
from diffusum.service.store.keys import Keys
from diffusum.service.streams.views import Feedback, Incident, Signature

_PARTS = {"alarm": Event, "cleared": Event, "feedback": Feedback, "accepted": Signature, "escalated": Event}
# An incident from before its alarm was kept here gets that now. A verdict of '' withdraws the last. Gives 0 if full.
_ANNOTATE = Script("""#!lua
local incidents, order, faults, tallies = unpack(KEYS)
local id, alarm, part, value, stream, model, most_faults = unpack(ARGV)
local field = id .. '/' .. part
local stored = redis.call('HGET', incidents, field)
local old, new = stored and cjson.decode(stored) or {}, value ~= '' and cjson.decode(value) or {}
if stored and old.verdict == new.verdict and old.name == new.name and old.note == new.note then return 1 end
if new.verdict == 'fault' and old.verdict ~= 'fault' and redis.call('HLEN', faults) >= tonumber(most_faults) then
  return 0
end
if redis.call('HSETNX', incidents, id .. '/alarm', alarm) == 1 or old.verdict == 'fault' then
  redis.call('RPUSH', order, '0:' .. id .. '/alarm', '0:' .. id .. '/cleared', '0:' .. id)
end
if value == '' then redis.call('HDEL', incidents, field) else redis.call('HSET', incidents, field, value) end
if old.verdict then redis.call('HINCRBY', tallies, model .. '/' .. old.verdict, -1) end
if new.verdict then redis.call('HINCRBY', tallies, model .. '/' .. new.verdict, 1) end
if old.verdict == 'fault' then redis.call('HDEL', faults, id) end
if new.verdict == 'fault' then redis.call('HSET', faults, id, stream) end
return 1
""")


class Description(msgspec.Struct):
    stream: str
    features: tuple[str, ...]


def field_of(event: Event) -> str:
    return f"{event.incident}/{'cleared' if event.type == 'cleared' else event.reason or 'alarm'}"


class Incidents:
    def __init__(self, connection: Connection, keys: Keys, most_faults: int) -> None:
        self._connection, self._keys, self._most_faults = connection, keys, most_faults

    async def rows(self, stream: str, incident: str) -> tuple[Description, list[bytes]] | None:
        is_an_id = incident and "/" not in incident
        stored = is_an_id and await self._connection.command("HGET", self._keys.of(stream).incidents, incident)
        if not stored:
            return None
        first, *entries = frames(stored)
        description = msgspec.msgpack.decode(first, type=Description)
        return (description, entries) if description.stream == stream else None

    async def get(self, stream: str, incident: str) -> Incident | None:
        fields = [f"{incident}/{part}" for part in _PARTS]
        stored = await self._connection.command("HMGET", self._keys.of(stream).incidents, *fields)
        parts = [one and msgspec.json.decode(one, type=kind) for one, kind in zip(stored, _PARTS.values(), strict=True)]
        return Incident(**dict(zip(_PARTS, parts, strict=True))) if parts[0] and parts[0].stream == stream else None

    async def annotate(self, alarm: Event, part: str, value: Feedback | Signature | None) -> None:
        """Store feedback or an acceptance. Repeating it changes nothing, not even its author and time."""
        keys, encode = self._keys.of(alarm.stream), msgspec.json.encode
        share = -(-self._most_faults // len(self._keys.shards))
        touched = [keys.incidents, keys.incident_order, keys.faults, keys.counters]
        arguments = alarm.id, encode(alarm), part, encode(value) if value else b"", alarm.stream, alarm.model, share
        if not await self._connection.run(_ANNOTATE, touched, *arguments):
            where = " in this stream's shard" * (len(self._keys.shards) > 1)
            detail = f"{share:,} named faults are kept{where}; withdraw some, or raise DIFFUSUM_MAX_FAULTS."
            raise Problem("too_many_faults", detail)

    async def faults(self) -> list[Incident]:
        listed = await together(self._connection.command("HGETALL", keys.faults) for keys in self._keys.shards)
        found = [await self.get(stream.decode(), key.decode()) for shard in listed for key, stream in shard.items()]
        timed = [(one.feedback.at, at, one) for at, one in enumerate(found) if one and one.feedback]
        return [one for _, _, one in sorted(timed)]
