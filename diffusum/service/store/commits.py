"""The compare-and-set commit of a batch."""

import asyncio
import itertools
from array import array
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from typing import Any

import msgspec
import numpy as np

from diffusum.events import Event
from diffusum.service.history import ring_buffer
from diffusum.service.history.entries import index_of
from diffusum.service.history.recordings import Copy
from diffusum.service.history.ring_buffer import RingRows
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.problems import Problem
from diffusum.service.settings import Settings
from diffusum.service.store.arguments import Packed
from diffusum.service.store.connection import Connection, Script, together
from diffusum.service.store.durability import Durability
from diffusum.service.store.events import EVENT_FORMAT, Cursor, Mark
from diffusum.service.store.formats import checkpoint_of, head_of, setup_of
from diffusum.service.store.incidents import Description, field_of, framed
from diffusum.service.store.keys import Keys
from diffusum.service.store.open_incidents import Member
from diffusum.service.streams.records import ABSENT

CONFLICT = Problem("overloaded", "Another replica wrote to this stream first.")
_STREAMS_A_CALL = 2000  # Lua's unpack stops at 8,000 values, and Redis does nothing else meanwhile
_CHECK_ONLY, _DELETE = b"", b"-"
_EMPTY_LIST = [Packed.of([b""])]
_BYTES_A_CALL = 8 * 2**20
_SOURCE = resources.files(__package__).joinpath("commit.lua").read_text()
# The first line makes a full Redis refuse the script before it starts. Deleting must work then too.
_COMMIT = Script(f"#!lua\n{_SOURCE}")
_COMMIT_DELETIONS = Script(f"#!lua flags=allow-oom\n{_SOURCE}")


class Commits:
    def __init__(self, connection: Connection, keys: Keys, durability: Durability, settings: Settings) -> None:
        self._connection, self._keys, self._durability = connection, keys, durability
        self._writer = bytes.fromhex(keys.writer)
        self._committing = asyncio.Lock()
        self._batches = itertools.count(1)
        self._max_streams = settings.max_streams
        self._limits = {
            "max_streams": -(-settings.max_streams // len(keys.shards)),
            "max_events": settings.max_events,
            "max_incident_bytes": settings.max_incident_bytes // len(keys.shards),
            "event_format": EVENT_FORMAT,
        }

    async def commit(self, txn: Transaction) -> dict[str, Problem]:
        """Write the transaction, and check that the streams it only read are unchanged. Returns those refused.

        Written records get their new version, and events their cursor.
        """
        refusals: dict[str, Problem] = {}

        async def commit_shard(shard: int, ids: Sequence[str]) -> None:
            start = 0
            while start < len(ids):
                part = _fitting(ids[start : start + _STREAMS_A_CALL], txn)
                try:
                    await self._commit(shard, part, txn, refusals)
                except Problem as problem:
                    refusals.update(dict.fromkeys(ids[start:], problem))
                    return
                start += len(part)

        async with self._committing:  # a receipt remembers one commit
            for streams in _deletions_first(txn):
                await together(commit_shard(*group) for group in self._keys.by_shard(streams).items())
        return refusals

    async def _commit(self, shard: int, ids: Sequence[str], txn: Transaction, refusals: dict[str, Problem]) -> None:
        keys, batch = self._keys.shards[shard], next(self._batches)
        version, positions = self._writer + batch.to_bytes(8), dict(zip(ids, itertools.count(1)))
        stored, written = txn.stored, txn.written
        lists = _lists(txn, positions)
        expected = b"".join([old.version if old else ABSENT for old in map(stored.__getitem__, ids)])
        heads = []
        for stream in ids:
            if record := written.get(stream):
                record.version = version
                heads.append(head_of(record))
            else:
                heads.append(_DELETE if stream in written else _CHECK_ONLY)
        extras, events = self._extras(positions, txn)
        script = _COMMIT_DELETIONS if _DELETE in heads and not set(heads) - {_DELETE, _CHECK_ONLY} else _COMMIT
        # An argument for each value: Lua hashes every string that it is given or cuts out, byte by byte.
        arguments = (batch, extras, expected, *ids, *heads, *lists)

        async def call() -> bytes:
            result: bytes = await self._connection.evaluate(script, keys[:-2], *arguments)
            await self._durability.confirm(keys.receipt, batch)
            return result

        first, _, verdicts = (await self._connection.attempt(call, keys.states)).partition(b":")
        if verdicts.count(b"D") < len(ids):
            detail = f"The store has {self._max_streams:,} streams; delete some, or raise DIFFUSUM_MAX_STREAMS."
            full = Problem("too_many_streams", detail)
            for stream, verdict in zip(ids, verdicts.decode(), strict=True):
                if verdict != "D":
                    refusals[stream] = CONFLICT if verdict == "C" else full
        kept = (event for event in events if event.stream not in refusals)
        for position, event in enumerate(kept, int(first[2:])):
            event.cursor = Cursor.unknown(len(self._keys.shards)).moved(shard, Mark.of(position, event)).encode()

    def _extras(self, positions: Mapping[str, int], txn: Transaction) -> tuple[bytes, list[Event]]:
        events = [event for event in txn.events if event.stream in positions]
        alerting = []
        for stream in {event.stream for event in events}:
            record = txn.written[stream]
            alerting.append((positions[stream], 0 if record and record.setup.incidents else None))
        extras = self._limits | {
            "events": [(positions[event.stream], *_logged(event, txn)) for event in events],
            "deadlines": [(positions[stream], due) for stream, due in txn.deadlines.items() if stream in positions],
            "alerting": alerting,
        }
        return msgspec.json.encode(extras), events


def _logged(event: Event, txn: Transaction) -> tuple[str, str, str, str]:
    """The event, its place among the incidents, and what it does to the set of those that are open."""
    command = "ZREM" if event.id in txn.ended else "ZADD" if event.id in txn.opened else ""
    member = Member.of(txn.ended.get(event.id, event)).encode()
    return msgspec.json.encode(event).decode(), field_of(event), command, member


def _deletions_first(txn: Transaction) -> list[list[str]]:
    """They go by themselves, since a full Redis takes nothing else."""
    deleted = [stream for stream in txn.deadlines if stream in txn.written and txn.written[stream] is None]
    if not deleted:
        return [list(txn.stored)]
    return [deleted, list(txn.stored.keys() - deleted)]


def _fitting(ids: Sequence[str], txn: Transaction) -> Sequence[str]:
    """As many of `ids` as make one call, going by their checkpoints."""
    size_bytes = 0
    for count, stream in enumerate(ids if len(txn.checkpoints) > 1 else (), 1):
        if stream in txn.checkpoints and (record := txn.written[stream]):
            size_bytes += record.state_bytes
            if size_bytes > _BYTES_A_CALL:
                return ids[:count]
    return ids


def _lists(txn: Transaction, positions: Mapping[str, int]) -> list[Any]:
    """The script's lists, for these streams. Those that get a checkpoint are marked as saved."""
    saved = [(stream, record) for stream in txn.checkpoints if stream in positions and (record := txn.written[stream])]
    for _, record in saved:
        record.saved = record.count - len(record.behind)
    # A setup changes only with its lineage.
    changed = [
        (stream, record) for stream, record in saved if not (old := txn.stored[stream]) or old.lineage != record.lineage
    ]
    rings = [(stream, ring_buffer.places_of(setup, range(setup.ring))) for stream, setup in txn.purges]
    purges = [(stream, b"".join(places)) for stream, places in rings if places]
    return [
        *_listed([_copy(copy, txn) for copy in txn.copies if copy.stream in positions], positions),
        *_ring_rows(txn.rows, positions),
        *_listed(purges, positions),
        *_listed([(stream, stream, setup_of(record)) for stream, record in changed], positions),
        *_listed([(stream, stream, checkpoint_of(record)) for stream, record in saved], positions),
    ]


def _ring_rows(parts: list[RingRows], positions: Mapping[str, int]) -> list[Packed]:
    owners, packed = [], []
    for part in parts:
        own = np.fromiter(map(positions.get, part.streams, itertools.repeat(0)), "<u2", len(part.streams))[part.owners]
        chosen = slice(None) if own.all() else own.nonzero()[0]
        owners.append(own[chosen].tobytes())
        if part.entries.times is None:
            packed.append(Packed.of_columns(part.places()[chosen], part.entries.fixed[chosen]))
        else:
            pairs = itertools.compress(zip(part.places().tolist(), part.entries.each(), strict=True), own.tolist())
            packed.append(Packed.of(list(itertools.chain.from_iterable(pairs))))
    return [Packed.of([b"".join(owners)]), *packed]


def _listed(items: Iterable[tuple[Any, ...]], positions: Mapping[str, int]) -> list[Packed]:
    """Each item begins with its stream."""
    own = [item for item in items if item[0] in positions]
    if not own:
        return _EMPTY_LIST
    flat = list(itertools.chain.from_iterable(own))
    owners = array("H", map(positions.__getitem__, flat[:: len(own[0])]))
    del flat[:: len(own[0])]
    return [Packed.of([owners.tobytes(), *flat])]


def _copy(copy: Copy, txn: Transaction) -> tuple[str, str, bytes, bytes, bytes]:
    """Rows that came earlier in this same batch are not in the ring yet."""
    if earlier := [entry for part in txn.rows if copy.from_ring for entry in part.of(copy.setup, copy.from_ring)]:
        copy = copy._replace(from_ring=range(copy.from_ring.start, index_of(earlier[0])), fresh=[*earlier, *copy.fresh])
    description = framed([msgspec.msgpack.encode(Description(copy.stream, copy.setup.features))]) if copy.opens else b""
    places = b"".join(ring_buffer.places_of(copy.setup, copy.from_ring))
    return copy.stream, copy.incident, description, places, framed(copy.fresh)
