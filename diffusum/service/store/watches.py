"""What replicas share of the configuration: the watches that are in force, and each watch's recent alarms."""

import hashlib
import math
from typing import NamedTuple

from diffusum.alerts.budget import Budget
from diffusum.service.store.connection import Connection, Script
from diffusum.service.store.keys import Keys

WATCHES_FORMAT = 1
_LEASE_S = 10
_BUDGET_KEPT_S = 8 * 604_800
# Each file is known by its digest, and dated when a replica first offers it or reads it as an edit. The latest is in
# force. An earlier one takes over only when no replica has the latest any more. No file at all is the earliest.
_OFFER = Script("""#!lua flags=allow-oom
local key, digest, watches, is_edit, may_take_over, known, lease = KEYS[1], unpack(ARGV)
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local active, held_until, revision = unpack(redis.call('HMGET', key, 'digest', 'until', 'revision'))
active, held_until, revision = active or '', tonumber(held_until or 0), tonumber(revision or 0)
local function date(of) return tonumber(redis.call('HGET', key, 'date:' .. of) or 0) end
if digest ~= '' and (is_edit == '1' or date(digest) == 0) then
  local latest = date(active)
  if redis.call('HLEN', key) > 100 then
    for _, field in ipairs(redis.call('HKEYS', key)) do
      if string.sub(field, 1, 5) == 'date:' and field ~= 'date:' .. active then redis.call('HDEL', key, field) end
    end
  end
  redis.call('HSET', key, 'date:' .. digest, math.max(now, latest + 1))
end
if digest ~= active and (date(digest) > date(active) or (may_take_over == '1' and now > held_until)) then
  active, revision, held_until = digest, math.max(now, revision + 1), 0
  redis.call('HSET', key, 'digest', digest, 'revision', revision, 'watches', watches, 'until', 0)
end
if digest == active and digest ~= '' and held_until < now + lease * 700 then
  redis.call('HSET', key, 'until', now + lease * 1000)
end
local changed = revision ~= tonumber(known) and redis.call('HGET', key, 'watches') or ''
return {revision, digest == active and 1 or 0, digest ~= active and now > held_until and 1 or 0, changed}
""")
_RELEASE = Script("""#!lua flags=allow-oom
if redis.call('HGET', KEYS[1], 'digest') == ARGV[1] then redis.call('HSET', KEYS[1], 'until', 0) end
""")
# A sorted set: bucket → peak; `first` → minus the earliest bucket; `version` → how often it has been written.
_SHARE = Script("""#!lua
local key, known, kept_s, expired = KEYS[1], tonumber(ARGV[1]), ARGV[2], tonumber(ARGV[3])
local version = tonumber(redis.call('ZSCORE', key, 'version') or 0)
local is_known = version == known
for i = 4, 3 + expired do redis.call('ZREM', key, ARGV[i]) end
for i = 4 + expired, #ARGV, 2 do redis.call('ZADD', key, 'GT', ARGV[i + 1], ARGV[i]) end
if #ARGV > 3 + expired then
  version = tonumber(redis.call('ZINCRBY', key, 1, 'version'))
  redis.call('EXPIRE', key, kept_s)
end
return {version, is_known and {} or redis.call('ZRANGE', key, 0, -1, 'WITHSCORES')}
""")


class InForce(NamedTuple):
    revision: int
    is_ours: bool
    is_unheld: bool
    """No running replica has that file."""
    watches: bytes
    """Empty if the revision was known."""


class SharedWatches:
    def __init__(self, connection: Connection, keys: Keys) -> None:
        self._connection, self._keys = connection, keys
        self._versions: dict[str, int] = {}

    async def offer(self, digest: str, watches: bytes, is_edit: bool, may_take_over: bool, known: int) -> InForce:
        """`digest` is empty for a replica that has no file."""
        given = digest, watches, int(is_edit), int(may_take_over), known, _LEASE_S
        revision, is_ours, is_unheld, found = await self._connection.run(_OFFER, [self._keys.watches], *given)
        return InForce(revision, bool(is_ours), bool(is_unheld), found)

    async def release(self, digest: str) -> None:
        await self._connection.run(_RELEASE, [self._keys.watches], digest)

    async def share(self, watch: str, budget: Budget, now: float) -> None:
        """Write the alarms that this replica has added, and read the others'."""
        unsaved, key = dict(budget.unsaved), self._keys.budget(hashlib.sha256(watch.encode()).hexdigest()[:16])
        expired, added = budget.expire(now) if unsaved else [], unsaved | ({"first": -budget.first} if unsaved else {})
        words = [word for pair in added.items() for word in pair]
        given = self._versions.get(watch, 0), _BUDGET_KEPT_S, len(expired), *expired, *words
        self._versions[watch], found = await self._connection.run(_SHARE, [key], *given)
        for bucket, peak in unsaved.items():
            if budget.unsaved.get(bucket) == peak:
                del budget.unsaved[bucket]
        if scores := dict(zip(found[::2], map(float, found[1::2]), strict=True)):
            peaks = {int(name): peak for name, peak in scores.items() if name not in (b"first", b"version")}
            budget.merge(peaks, -scores.get(b"first", -math.inf))
