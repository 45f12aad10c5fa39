"""The changes that one batch wants to commit, and the rules for a stream's life: creation, settings, end."""

import secrets
from collections.abc import Mapping, Set

from msgspec.structs import replace

from diffusum.detectors import state as word
from diffusum.detectors.packing import pack
from diffusum.events import Event, OnAlarm, cleared_id
from diffusum.models.model import Model
from diffusum.service.jobs import CheckSilence, Configure, Delete, Reset
from diffusum.service.problems import Problem
from diffusum.service.records import Record, Setup, timestamp
from diffusum.service.wire import StreamState


class Draft:
    """Works on copies: nothing here is true until the store has accepted it."""

    def __init__(
        self, stored: Mapping[str, Record | None], models: Mapping[str, Model], live_versions: Set[str], now: float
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

    def model_named(self, name: str | None) -> tuple[str, Model]:
        if name is None and len(self.models) == 1:
            return next(iter(self.models.items()))
        if name is not None and name in self.models:
            return name, self.models[name]
        raise unknown_model(name, self.models)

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

    def start(self, stream: str, name: str, arl: float | None, on_alarm: OnAlarm, reason: str) -> Record:
        """Give a stream fresh sums under model `name`. One that exists keeps its count, so `seq` carries on."""
        model, old = self.models[name], self.current(stream)
        manifest = model.manifest
        count = old.count if old else 0
        state = model.fresh_state(arl, on_alarm, count)
        origin = (old.setup.generation, old.setup.created) if old else (secrets.token_hex(8), self.now)
        setup = Setup(
            *origin, name, manifest.content_hash, manifest.created, count,
            manifest.calibration.arl if arl is None else arl, arl is not None,
        )  # fmt: skip
        if old:
            old = self.end_incidents(stream, old, "alarm", reason)
            state[word.MISSING_CELLS] = old.header[word.MISSING_CELLS]
            setup = replace(setup, silent_after_s=old.setup.silent_after_s, incidents=old.setup.incidents)
            if old.setup.model_hash == manifest.content_hash:
                setup = replace(setup, model_since=old.setup.model_since)
            else:
                self.moved.append((stream, name))
        record = self.written[stream] = Record(setup, old.last_seen if old else 0.0, pack(state[None], model.layout)[0])
        return record

    def restart(self, stream: str, record: Record, reason: str) -> Record:
        setup = record.setup
        on_alarm: OnAlarm = "latch" if record.header[word.LATCHES] else "restart"
        return self.start(stream, setup.model, setup.arl if setup.arl_chosen else None, on_alarm, reason)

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
            ending = replace(opened, id=cleared_id(opened.id), type="cleared", reason=reason, time=timestamp(self.now))
            ending.index, ending.statistic = max(record.count - 1, opened.index), 0.0
            record = self.emit(record, ending)
            if kind == "silent":
                self.deadlines[stream] = self.now + (record.setup.silent_after_s or 0)
        return record

    def manage(self, job: Configure | Reset | Delete | CheckSilence) -> StreamState | None:
        record = self.current(job.stream)
        if isinstance(job, Configure):
            return self._configure(job, record).view(job.stream)
        if isinstance(job, CheckSilence):
            self._check_silence(job, record)
            return None
        if record is None:
            raise unknown_stream(job.stream)
        if isinstance(job, Reset):
            self.check_version(record.setup, self.model_named(record.setup.model)[1])
            return self.restart(job.stream, record, "reset").view(job.stream)
        if job.idle_since is None or record.active_at < job.idle_since:
            for kind in ("alarm", "silent"):
                record = self.end_incidents(job.stream, record, kind, "deleted")
            self.written[job.stream] = self.deadlines[job.stream] = None
        return None

    def _configure(self, job: Configure, record: Record | None) -> Record:
        stream, options = job.stream, job.options
        name, model = self.model_named(options.model)
        arl = model.manifest.calibration.arl if options.arl is None else options.arl
        if record and record.setup.model == name:
            self.check_version(record.setup, model)
        wanted = (name, model.manifest.content_hash, arl, options.on_alarm == "latch")
        if record is None or wanted != (
            record.setup.model, record.setup.model_hash, record.setup.arl, record.header[word.LATCHES],
        ):  # fmt: skip
            record = self.start(stream, name, options.arl, options.on_alarm, "reconfigured")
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


def unknown_model(name: str | None, models: Mapping[str, Model]) -> Problem:
    loaded = ", ".join(sorted(models)) or "none"
    if name is None:
        return Problem("invalid", f"A new stream must name its model; those loaded are: {loaded}.", field="model")
    return Problem("unknown_model", f"There is no model {name[:200]!r}; those loaded are: {loaded}.", field="model")
