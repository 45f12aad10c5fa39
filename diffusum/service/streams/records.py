"""A stream, as a replica knows it."""

from datetime import UTC, datetime
from functools import lru_cache

import msgspec
import numpy as np

from diffusum.alerts.suppression import HeldAlarm, Suppression
from diffusum.core.arrays import Floats
from diffusum.engine.state_table import Slot
from diffusum.events import Event, OnAlarm
from diffusum.service.streams.views import Accepted, Status, StreamState

VERSION_BYTES = 16
ABSENT = bytes(VERSION_BYTES)
NEVER = -float("inf")


class Recording(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """An incident whose rows `next` to `until − 1` are still to be kept with it."""

    incident: str
    next: int
    until: int
    begun: bool = False


class Setup(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The part of a record that most rows don't change. Stored by position: add at the end, with a default."""

    generation: str
    created: float
    model: str
    model_hash: str
    model_created: str
    model_since: int
    arl: float
    arl_chosen: bool
    """False if `arl` is the model's default, and so follows a replaced model."""
    silent_after_s: float | None = None
    incidents: tuple[Event, ...] = ()
    """The alarms and the silence that no `cleared` has ended yet."""
    threshold: float = 0.0
    on_alarm: OnAlarm = "latch"
    features: tuple[str, ...] = ()
    """The values of a row. Under the built-in model, its rows have brought them."""
    learned_features: tuple[str, ...] = ()
    """Those of the stream's own baseline, as `Model.learned_features` names them."""
    ring: int = 0
    """How many recent rows are kept."""
    ring_tag: int = 0
    ring_since: int = 0
    recordings: tuple[Recording, ...] = ()
    suppressions: tuple[Suppression, ...] = ()
    held: tuple[HeldAlarm, ...] = ()
    paused: bool = False
    pause_ends: float = 0.0
    """It stays afterwards, since silence and expiry count from then."""
    adapt_after: str | None = None
    """As the user wrote it. The state's header has it in seconds."""
    timezone: str | None = None
    has_old_bounds: bool = False
    """Its suppressions are as format 2 left them, until a checkpoint shows what kind of baseline they were for."""

    @property
    def status(self) -> Status:
        if not self.incidents:
            return "ok"
        return "silent" if any(event.type == "silent" for event in self.incidents) else "alarm"


class Record(msgspec.Struct, gc=False):
    setup: Setup
    count: int = 0
    statistic: float = 0.0
    missing: int = 0
    learning: bool = False
    last_seen: float = 0.0
    """Seconds since 1970; 0 before the first row."""
    last_time: float = NEVER
    """The latest time that its rows have had."""
    digest: int = 0
    """A running checksum of its rows."""
    saved: int = 0
    """Its count at the last checkpoint."""
    lineage: int = 0
    """Two records of one lineage differ by nothing but rows that raised no event."""
    state: bytes = b""
    """The engine's state, packed. Empty where only the stream's head was read."""
    learned: bytes = b""
    behind: tuple[bytes, ...] = ()
    """The history entries since the checkpoint, which have yet to be replayed into `words` and `learned`."""
    version: bytes = ABSENT
    slot: Slot | None = None
    """While the stream is busy, its state is in this slot of a state table, and not in `words` and `learned`."""

    def release_slot(self) -> None:
        if self.slot:
            (self.state, self.learned), self.slot = self.slot.packed(), None

    @property
    def state_bytes(self) -> int:
        return self.slot.table.slot_bytes if self.slot else len(self.state) + len(self.learned)

    @property
    def active_at(self) -> float:
        return max(self.last_seen or self.setup.created, self.setup.pause_ends)

    @property
    def baseline(self) -> Floats | None:
        return np.frombuffer(self.learned) if self.learned else None

    @property
    def seen(self) -> str | None:
        return timestamp(self.last_seen) if self.last_seen else None

    def view(self, stream: str) -> StreamState:
        result = msgspec.structs.astuple(self.result(stream, self.seen, 0, 0, ()))
        return StreamState(*result[: len(StreamState.__struct_fields__)])

    def result(
        self, stream: str, seen: str | None, accepted: int, duplicates: int, events: tuple[Event, ...]
    ) -> Accepted:
        setup = self.setup
        return Accepted(
            stream,
            setup.model,
            self.count,
            self.statistic,
            setup.threshold,
            setup.status if setup.incidents else "ok",
            seen,
            self.missing,
            setup.arl,
            setup.on_alarm,
            setup.silent_after_s,
            setup.model_hash[:12],
            setup.model_since,
            self.learning,
            timestamp(setup.pause_ends) if setup.paused else None,
            self.last_time if self.last_time > NEVER else None,
            setup.adapt_after,
            setup.timezone,
            accepted,
            duplicates,
            events,
        )


@lru_cache(maxsize=4)  # a whole batch shares one time
def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
