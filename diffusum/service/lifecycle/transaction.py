"""The changes that one batch wants to commit. Nothing here is true until the store has accepted it.

Rows change a stream's record in place, so one whose commit fails must be read again.
"""

import random
from collections import Counter
from collections.abc import Mapping, Set

from msgspec.structs import replace

from diffusum.events import Event, ending
from diffusum.service.history.descriptions import UndescribedAlarm
from diffusum.service.history.recordings import Copy, Retention
from diffusum.service.history.ring_buffer import RingRows, Transfer
from diffusum.service.problems import Problem
from diffusum.service.streams.catalogue import Catalogue
from diffusum.service.streams.records import Record, Setup, timestamp


class Transaction:
    def __init__(
        self, stored: Mapping[str, Record | None], models: Catalogue, served: Set[str], retention: Retention, now: float
    ) -> None:
        """`served` holds "name/content hash" for each model that some replica serves."""
        self.stored, self.models, self.served, self.retention, self.now = stored, models, served, retention, now
        self.written: dict[str, Record | None] = {}
        self.checkpoints: set[str] = set()
        """The streams that are written whole. Of the others, a commit writes the head and the new rows."""
        self.rows: list[RingRows] = []
        self.copies: list[Copy] = []
        self.transfers: list[Transfer] = []
        """The recent rows of streams whose features have changed, which have yet to be read and added to `rows`."""
        self.purges: list[tuple[str, Setup]] = []
        """The ring buffers to delete."""
        self.events: list[Event] = []
        self.undescribed: list[UndescribedAlarm] = []
        """The alarms, which have yet to get their values and sentences."""
        self.opened: set[str] = set()
        self.ended: dict[str, Event] = {}
        """The ids of the events that open an incident; and by the id of each `cleared`, the event that it ends."""
        self.deadlines: dict[str, float | None] = {}
        """When to check whether a stream has fallen silent. A deadline may be early, so rows need not move it."""
        self.gaps: list[tuple[str, Problem]] = []
        """The refusals of rows that lay beyond their stream's count."""
        self.missing: Counter[str] = Counter()
        """The missing values in each stream's new rows."""
        self.failed: set[str] = set()
        self.moved: list[tuple[str, str]] = []
        """(stream, model) for each stream that took up another version of its model."""

    def current(self, stream: str) -> Record | None:
        return self.written[stream] if stream in self.written else self.stored[stream]

    def rewrite(self, stream: str, record: Record) -> Record:
        """For any change that replaying the stream's rows would not bring about."""
        self.checkpoints.add(stream)
        record = self.written[stream] = replace(record, lineage=random.getrandbits(63))
        return record

    def emit(self, record: Record, event: Event) -> Record:
        """Log an event, and keep the stream's open incidents in step. Under `restart` an alarm opens none."""
        self.events.append(event)
        incidents = record.setup.incidents
        if event.type == "cleared":
            self.ended[event.id] = next(other for other in incidents if other.id == event.incident)
            incidents = tuple(other for other in incidents if other.id != event.incident)
        elif event.type == "silent" or record.setup.on_alarm == "latch":
            incidents = (*incidents, event)
            self.opened.add(event.id)
        return self.rewrite(event.stream, replace(record, setup=replace(record.setup, incidents=incidents)))

    def end_incident(self, record: Record, opened: Event, reason: str) -> Record:
        if opened.type == "silent":
            self.deadlines[opened.stream] = self.now + (record.setup.silent_after_s or 0)
        return self.emit(record, ending(opened, reason, record.count, timestamp(self.now)))

    def end_incidents(self, record: Record, kind: str, reason: str) -> Record:
        for opened in [event for event in record.setup.incidents if event.type == kind]:
            record = self.end_incident(record, opened, reason)
        return record
