"""The compare-and-set commit of a batch."""

import asyncio
import itertools
from collections.abc import Sequence
from importlib import resources

import msgspec

from diffusum.events import Event
from diffusum.service.problems import Problem
from diffusum.service.settings import Settings
from diffusum.service.store.connection import Connection, Script, together
from diffusum.service.store.durability import Durability
from diffusum.service.store.events import EVENT_FORMAT, Cursor, Mark
from diffusum.service.store.keys import Keys
from diffusum.service.streams.draft import Draft
from diffusum.service.streams.records import ABSENT

CONFLICT = Problem("overloaded", "Another replica wrote to this stream first.")
_STREAMS_A_CALL = 2000  # Lua's unpack stops at 8,000 values, and Redis does nothing else meanwhile
_CHECK_ONLY, _DELETE = b"", b"-"
_BYTES_A_CALL = 8 * 2**20
_SOURCE = resources.files(__package__).joinpath("commit.lua").read_text()
# The first line makes a full Redis refuse the script before it starts. Deleting must work then too.
_COMMIT = Script(f"#!lua\n{_SOURCE}")
_COMMIT_DELETIONS = Script(f"#!lua flags=allow-oom\n{_SOURCE}")


class Commits:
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
            await together(commit_shard(*group) for group in self._keys.by_shard(list(draft.stored)).items())
        return refusals

    async def _commit(self, shard: int, ids: Sequence[str], draft: Draft, refusals: dict[str, Problem]) -> int:
        """Commit as many of `ids` as fit in one call, and say how many that was."""
        keys, batch = self._keys.shards[shard], next(self._batches)
        version = self._writer + batch.to_bytes(8)
        stored, written = draft.stored, draft.written
        expected, records, size_bytes = [], [], 0
        for stream in ids:
            old = stored[stream]
            expected.append(old.version if old else ABSENT)
            if record := written.get(stream):
                records.append(content := record.encode(version))
                size_bytes += len(content)
                if size_bytes > _BYTES_A_CALL:
                    break
            else:
                records.append(_DELETE if stream in written else _CHECK_ONLY)
        ids = ids[: len(records)]
        extras, events = self._extras(ids, draft)
        script = _COMMIT_DELETIONS if not size_bytes and _DELETE in records else _COMMIT
        # An argument for each record: Lua hashes every string that it is given or cuts out, byte by byte.
        arguments = (batch, extras, b"".join(expected), *ids, *records)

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
