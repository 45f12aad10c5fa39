"""The changes that one batch wants to commit, and the rules for a stream's life: creation, settings, end."""

import secrets
from collections.abc import Mapping, Sequence, Set

from msgspec.structs import replace

from diffusum import engine
from diffusum.arrays import Floats
from diffusum.baselines.learned import reordered
from diffusum.detectors import state as word
from diffusum.detectors.packing import pack, unpack
from diffusum.events import Event, OnAlarm, ending
from diffusum.models.model import Model
from diffusum.service.problems import Problem
from diffusum.service.streams.catalogue import Catalogue
from diffusum.service.streams.jobs import Accept, CheckSilence, Configure, Delete, Reset
from diffusum.service.streams.records import NEVER, Record, Setup, timestamp
from diffusum.service.streams.views import StreamState


class Draft:
    """Works on copies: nothing here is true until the store has accepted it."""

    def __init__(
        self, stored: Mapping[str, Record | None], models: Catalogue, live_versions: Set[str], now: float
    ) -> None:
        """`live_versions` holds "name/content hash" for each model that some replica serves."""
        self.stored, self.models, self.live_versions, self.now = stored, models, live_versions, now
        self.written: dict[str, Record | None] = {}
        self.events: list[Event] = []
        self.deadlines: dict[str, float | None] = {}
        """When to look whether a stream has fallen silent. It may be early, so rows need not move it."""
        self.moved: list[tuple[str, str]] = []
        """(stream, model) for each stream that took up another version of its model."""

    def current(self, stream: str) -> Record | None:
        return self.written[stream] if stream in self.written else self.stored[stream]

    def check_version(self, setup: Setup, model: Model) -> None:
        """A stream moves to a newer model at once, but back only when no replica has the newer: it can't flap."""
        manifest = model.manifest
        newer = (setup.model_created, setup.model_hash) > (manifest.created, manifest.content_hash)
        if (
            newer
            and setup.model_hash != manifest.content_hash
            and f"{setup.model}/{setup.model_hash}" in self.live_versions
        ):
            raise Problem(
                "newer_model", f"This stream is on a newer version of {setup.model!r} than this replica has; retry."
            )

    def start(self, stream: str, name: str, model: Model, arl: float | None, on_alarm: OnAlarm, reason: str) -> Record:
        """Give a stream fresh sums under a model. One that exists keeps its count, and what it has learned."""
        manifest, old = model.manifest, self.current(stream)
        count = old.count if old else 0
        state = model.fresh_state(arl, on_alarm, count)
        same_model = old is not None and old.setup.model_hash == manifest.content_hash
        learned = None
        if manifest.features:
            learned = model.carried(stream, _learned_of(old, model.learned_features), same_model)
        origin = (old.setup.generation, old.setup.created) if old else (secrets.token_hex(8), self.now)
        setup = Setup(
            *origin, name, manifest.content_hash, manifest.created, count,
            manifest.calibration.arl if arl is None else arl, arl is not None,
            features=() if learned is None else model.learned_features,
        )  # fmt: skip
        if old:
            old = self.end_incidents(stream, old, "alarm", reason)
            state[word.MISSING_CELLS] = old.header[word.MISSING_CELLS]
            setup = replace(setup, silent_after_s=old.setup.silent_after_s, incidents=old.setup.incidents)
            if same_model:
                setup = replace(setup, model_since=old.setup.model_since)
            else:
                self.moved.append((stream, name))
        words, learned_words = pack(state[None], model.layout)[0], b"" if learned is None else learned.tobytes()
        record = self.written[stream] = Record(
            setup, old.last_seen if old else 0.0, words, learned_words, old.last_time if old else NEVER
        )
        return record

    def restart(self, stream: str, record: Record, model: Model, reason: str) -> Record:
        setup = record.setup
        self.check_version(setup, model)
        on_alarm: OnAlarm = "latch" if record.header[word.LATCHES] else "restart"
        return self.start(stream, setup.model, model, setup.arl if setup.arl_chosen else None, on_alarm, reason)

    def accept(self, stream: str, record: Record, model: Model) -> Record:
        """What the stream does now becomes its normal."""
        if not record.count or not model.manifest.features:
            raise Problem("invalid", f"Stream {stream!r} has had no rows, so there is nothing to accept.")
        if record.setup.model_hash != model.manifest.content_hash:
            record = self.restart(stream, record, model, "accepted")
        record = self.end_incidents(stream, record, "alarm", "accepted")
        state, learned = engine.accept(model, unpack([record.words], model.layout)[0], record.baseline)
        setup = replace(record.setup, features=model.learned_features)
        words = pack(state[None], model.layout)[0]
        record = self.written[stream] = Record(setup, record.last_seen, words, learned.tobytes(), record.last_time)
        return record

    def emit(self, record: Record, event: Event) -> Record:
        """Log an event, and keep the stream's open incidents in step. Under `restart` an alarm opens none."""
        self.events.append(event)
        incidents = record.setup.incidents
        if event.type == "cleared":
            incidents = tuple(other for other in incidents if other.id != event.incident)
        elif event.type == "silent" or record.header[word.LATCHES]:
            incidents = (*incidents, replace(event))
        record = self.written[event.stream] = replace(record, setup=replace(record.setup, incidents=incidents))
        return record

    def end_incidents(self, stream: str, record: Record, kind: str, reason: str) -> Record:
        for opened in [event for event in record.setup.incidents if event.type == kind]:
            record = self.emit(record, ending(opened, reason, record.count, timestamp(self.now)))
            if kind == "silent":
                self.deadlines[stream] = self.now + (record.setup.silent_after_s or 0)
        return record

    def manage(self, job: Configure | Reset | Accept | Delete | CheckSilence) -> StreamState | None:
        record = self.current(job.stream)
        if isinstance(job, Configure):
            return self._configure(job, record).view(job.stream)
        if isinstance(job, CheckSilence):
            self._check_silence(job, record)
            return None
        if record is None:
            raise unknown_stream(job.stream)
        if isinstance(job, Reset | Accept):
            model = self.models.named(record.setup.model, record.setup.features)[1]
            if isinstance(job, Reset):
                return self.restart(job.stream, record, model, "reset").view(job.stream)
            return self.accept(job.stream, record, model).view(job.stream)
        if job.idle_since is None or record.active_at < job.idle_since:
            for kind in ("alarm", "silent"):
                record = self.end_incidents(job.stream, record, kind, "deleted")
            self.written[job.stream] = self.deadlines[job.stream] = None
        return None

    def _configure(self, job: Configure, record: Record | None) -> Record:
        stream, options = job.stream, job.options
        name, model = self.models.named(options.model, record.setup.features if record else ())
        arl = model.manifest.calibration.arl if options.arl is None else options.arl
        if record and record.setup.model == name:
            self.check_version(record.setup, model)
        wanted = (name, model.manifest.content_hash, arl, options.on_alarm == "latch")
        if record is None or wanted != (
            record.setup.model, record.setup.model_hash, record.setup.arl, record.header[word.LATCHES],
        ):  # fmt: skip
            record = self.start(stream, name, model, options.arl, options.on_alarm, "reconfigured")
        if record.setup.silent_after_s != options.silent_after_s:
            record = self.end_incidents(stream, record, "silent", "reconfigured")
            self.deadlines[stream] = options.silent_after_s and self.now + options.silent_after_s
        setup = replace(record.setup, silent_after_s=options.silent_after_s, arl_chosen=options.arl is not None)
        if setup != record.setup:
            record = self.written[stream] = replace(record, setup=setup)
        return record

    def _check_silence(self, job: CheckSilence, record: Record | None) -> None:
        self.deadlines[job.stream] = None
        if record is None or record.setup.silent_after_s is None or record.setup.status == "silent":
            return
        due = max(record.active_at, job.listening_since) + record.setup.silent_after_s
        if due > self.now:
            self.deadlines[job.stream] = due
        else:
            self.emit(record, _silence(job.stream, record, self.now))


def _silence(stream: str, record: Record, now: float) -> Event:
    header, identifier = record.header, f"{record.setup.generation}-silent-{1000 * now:.0f}"
    count = int(header[word.COUNT])
    return Event(
        id=identifier, incident=identifier, type="silent", change="silent", features=[], stream=stream,
        model=record.setup.model, index=count, onset=count, time=timestamp(now),
        statistic=header[word.STATISTIC], threshold=header[word.THRESHOLD],
    )  # fmt: skip


def unknown_stream(stream: str) -> Problem:
    return Problem("unknown_stream", f"There is no stream {stream!r}; its first observation or a PUT creates it.")


def _learned_of(record: Record | None, features: Sequence[str]) -> Floats | None:
    """What a stream has learned, in the order of `features`; None if it learned of others."""
    if record is None or record.baseline is None or set(record.setup.features) != set(features):
        return None
    return reordered(record.baseline, [record.setup.features.index(name) for name in features])
