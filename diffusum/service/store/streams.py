"""Stream records: reading, listing, and the compare-and-set commit."""

import asyncio
import heapq
import itertools
import struct
from collections.abc import Awaitable, Iterable, Sequence
from functools import partial
from importlib import resources
from typing import Any, TypeVar

import msgspec

from diffusum.events import Event
from diffusum.service.draft import Draft
from diffusum.service.problems import Problem
from diffusum.service.records import ABSENT, Record
from diffusum.service.settings import Settings
from diffusum.service.store.connection import Connection, Script
from diffusum.service.store.durability import Durability
from diffusum.service.store.events import EVENT_FORMAT, Cursor, Mark
from diffusum.service.store.keys import Keys, ShardKeys

_Result = TypeVar("_Result")

CONFLICT = Problem("overloaded", "Another replica wrote to this stream first.")
_STREAMS_A_CALL = 2000  # Lua's unpack stops at 8,000 values, and Redis does nothing else meanwhile
_CHECK_ONLY, _DELETE = 0, 1
_BYTES_A_CALL = 8 * 2**20
_SOURCE = resources.files(__package__).joinpath("commit.lua").read_text()
# The first line makes a full Redis refuse the script before it starts. Deleting must work then too.
_COMMIT = Script(f"#!lua\n{_SOURCE}")
_COMMIT_DELETIONS = Script(f"#!lua flags=allow-oom\n{_SOURCE}")
_SEARCH = Script("""#!lua flags=no-writes
local ids, found = redis.call('ZRANGE', KEYS[1], ARGV[1], '+', 'BYLEX', 'LIMIT', 0, ARGV[2]), {}
for _, id in ipairs(ids) do
  if string.find(string.lower(id), ARGV[3], 1, true) then found[#found + 1] = id end
  if #found == tonumber(ARGV[4]) then return {id, found} end
end
return {#ids == tonumber(ARGV[2]) and ids[#ids] or '', found}
""")
_IDS_A_SEARCH = 5000


class Streams:
    def __init__(
        self, connection: Connection, keys: Keys, writer: bytes, durability: Durability, settings: Settings
    ) -> None:
        self._connection, self._keys, self._writer, self._durability = connection, keys, writer, durability
        self._committing = asyncio.Lock()
        self._batches = itertools.count(1)
        self._max_streams = settings.max_streams
        self._limits = {
            "max_streams": -(-settings.max_streams // len(keys.shards)),
            "max_events": settings.max_events,
            "event_format": EVENT_FORMAT,
        }

    async def load(self, streams: Sequence[str]) -> tuple[dict[str, Record | None], dict[str, Problem]]:
        """Each stream's record or None, and a refusal for each that can't be read."""
        records: dict[str, Record | None] = {}
        failures: dict[str, Problem] = {}

        async def load_shard(shard: int, ids: Sequence[str]) -> None:
            for start in range(0, len(ids), _STREAMS_A_CALL):
                part = ids[start : start + _STREAMS_A_CALL]
                try:
                    values = await self._connection.command("HMGET", self._keys.shards[shard].states, *part)
                except Problem as problem:
                    failures.update(dict.fromkeys(ids[start:], problem))
                    return
                for stream, stored in zip(part, values, strict=True):
                    try:
                        records[stream] = Record.decode(stream, stored) if stored else None
                    except Problem as problem:
                        failures[stream] = problem

        await _together(load_shard(*group) for group in self._by_shard(streams).items())
        return records, failures

    async def get(self, stream: str) -> Record | None:
        records, failures = await self.load([stream])
        if failures:
            raise failures[stream]
        return records[stream]

    async def commit(self, draft: Draft) -> dict[str, Problem]:
        """Write the draft, and check that the streams it only read are unchanged. Returns those refused.

        Written records get their new version, and events their cursor.
        """
        refusals: dict[str, Problem] = {}

        async def commit_shard(shard: int, ids: Sequence[str]) -> None:
            start = 0
            while start < len(ids):
                try:
                    start += await self._commit(shard, ids[start : start + _STREAMS_A_CALL], draft, refusals)
                except Problem as problem:
                    refusals.update(dict.fromkeys(ids[start:], problem))
                    return

        async with self._committing:  # a receipt remembers one commit
            await _together(commit_shard(*group) for group in self._by_shard(list(draft.stored)).items())
        return refusals

    async def _commit(self, shard: int, ids: Sequence[str], draft: Draft, refusals: dict[str, Problem]) -> int:
        """Commit as many of `ids` as fit in one call, and say how many that was."""
        keys, batch = self._keys.shards[shard], next(self._batches)
        version = self._writer + batch.to_bytes(8)
        expected, sizes, size_bytes = [], [], 0
        pieces: list[bytes] = []
        for stream in ids:
            old = draft.stored[stream]
            expected.append(old.version if old else ABSENT)
            if record := draft.written.get(stream):
                record.version = version
                pieces += (parts := record.pieces())
                sizes.append(size := sum(map(len, parts)))
                size_bytes += size
                if size_bytes > _BYTES_A_CALL:
                    break
            else:
                sizes.append(_DELETE if stream in draft.written else _CHECK_ONLY)
        ids = ids[: len(sizes)]
        extras, events = self._extras(ids, draft)
        script = _COMMIT_DELETIONS if not pieces and _DELETE in sizes else _COMMIT
        # A few long arguments: redis-py spends microseconds on each.
        arguments = (
            batch,
            extras,
            "\n".join(ids),
            b"".join(expected),
            struct.pack(f"<{len(ids)}I", *sizes),
            b"".join(pieces),
        )

        async def call() -> bytes:
            result: bytes = await self._connection.evaluate(script, keys[:6], *arguments)
            await self._durability.confirm(keys.receipt, batch)
            return result

        first, _, verdicts = (await self._connection.attempt(call, keys.states)).partition(b":")
        if verdicts.count(b"D") < len(ids):
            full = Problem(
                "too_many_streams",
                f"The store has {self._max_streams:,} streams; delete some, or raise DIFFUSUM_MAX_STREAMS.",
            )
            for stream, verdict in zip(ids, verdicts.decode(), strict=True):
                if verdict != "D":
                    refusals[stream] = CONFLICT if verdict == "C" else full
        kept = (event for event in events if event.stream not in refusals)
        for position, event in enumerate(kept, int(first[2:])):
            event.cursor = Cursor.unknown(len(self._keys.shards)).moved(shard, Mark.of(position, event)).encode()
        return len(ids)

    def _extras(self, ids: Sequence[str], draft: Draft) -> tuple[bytes, list[Event]]:
        positions = dict(zip(ids, itertools.count(1))) if draft.events or draft.deadlines else {}
        events = [event for event in draft.events if event.stream in positions]
        alerting = []
        for stream in {event.stream for event in events}:
            record = draft.written[stream]
            alerting.append((positions[stream], 0 if record and record.setup.incidents else None))
        extras = self._limits | {
            "events": [(positions[event.stream], msgspec.json.encode(event).decode()) for event in events],
            "deadlines": [(positions[stream], due) for stream, due in draft.deadlines.items() if stream in positions],
            "alerting": alerting,
        }
        return msgspec.json.encode(extras), events

    async def page(self, after: str, limit: int, search: str = "", alerting: bool = False) -> list[str]:
        """Up to `limit` ids above `after`, in order, that contain `search` (ASCII letters in either case)."""

        async def from_shard(keys: ShardKeys) -> list[bytes]:
            key = keys.alerting if alerting else keys.ids
            found: list[bytes] = []
            reached = after.encode()
            while len(found) < limit:
                arguments = (b"(" + reached, _IDS_A_SEARCH if search else limit, search.encode().lower(), limit)
                call = partial(self._connection.evaluate, _SEARCH, [key], *arguments)
                reached, matches = await self._connection.attempt(call, key)
                found += matches
                if not reached:
                    break
            return found

        merged = heapq.merge(*await _together(map(from_shard, self._keys.shards)))
        return [stream.decode() for stream in itertools.islice(merged, limit)]

    async def counts(self) -> tuple[int, int]:
        """All streams, and those alerting."""
        names = [key for keys in self._keys.shards for key in (keys.ids, keys.alerting)]
        sizes = await _together(self._connection.command("ZCARD", key) for key in names)
        return sum(sizes[0::2]), sum(sizes[1::2])

    async def due(self, now: float, limit: int) -> list[str]:
        """Streams whose silence deadline has come."""
        query = ("-inf", now, "BYSCORE", "LIMIT", 0, limit)
        found = await _together(
            self._connection.command("ZRANGE", keys.deadlines, *query) for keys in self._keys.shards
        )
        return [stream.decode() for streams in found for stream in streams]

    def _by_shard(self, streams: Sequence[str]) -> dict[int, Any]:
        if len(self._keys.shards) == 1:
            return {0: streams}
        groups: dict[int, list[str]] = {}
        for stream in streams:
            groups.setdefault(self._keys.shard_of(stream), []).append(stream)
        return groups


async def _together(calls: Iterable[Awaitable[_Result]]) -> list[_Result]:
    """`gather`, without the cost of a task when there is one shard."""
    waiting = list(calls)
    return [await waiting[0]] if len(waiting) == 1 else list(await asyncio.gather(*waiting))
