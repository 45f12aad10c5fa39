"""A stream whose state is kept in memory, as `detect`, `evaluate` and `Detector` run it."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from diffusum.alerts import description, policy, severity
from diffusum.alerts.budget import Budget
from diffusum.alerts.description import Recent
from diffusum.alerts.gate import Gate
from diffusum.alerts.policy import PolicyState
from diffusum.alerts.severity import Moment
from diffusum.alerts.suppression import engine_id
from diffusum.bundle.model import Model
from diffusum.config.watches import Watch
from diffusum.core.arrays import Floats
from diffusum.core.segments import Segments
from diffusum.core.state import Header, Streams, header_of
from diffusum.detectors import learned
from diffusum.detectors.feature_rules import UNTIMED_ROW_S
from diffusum.engine import pipeline
from diffusum.events import Event, OnAlarm, Time, cleared_id, ending
from diffusum.tables import Chunk

Step = tuple[float, Callable[[], list[Event]]]
"""A time, and what gives the event at that time, if there is one."""


class Watching(NamedTuple):
    watch: Watch
    labels: dict[str, str]
    budget: Budget


class _Known(NamedTuple):
    """The rows being fed, the first of which has the index `first`, and the latest before them."""

    earlier: list[Recent]
    rows: Recent
    first: int

    def until(self, index: int, wanted: int) -> Recent:
        own = self.rows.part(max(index + 1 - self.first - wanted, 0), index + 1 - self.first)
        return own if len(own.x) >= wanted else Recent.joined([*self.earlier, own])


class OfflineStream:
    """One stream. If training knew its name, it starts from what was learned then."""

    def __init__(
        self,
        model: Model,
        model_name: str,
        stream: str,
        arl: float | None,
        on_alarm: OnAlarm,
        id_prefix: str = "replay",
        watching: Watching | None = None,
    ) -> None:
        self.model, self.model_name, self.stream, self._id_prefix = model, model_name, stream, id_prefix
        self.state, self.learned = model.fresh_state(arl, on_alarm), model.start(stream)
        self.watching, self._policy, self._own_arl = watching, PolicyState(), arl
        self._follow_watch()
        self._open: dict[str, Event] = {}
        """By the id that the engine knows."""
        self._recent: deque[Recent] = deque()
        self._recent_rows = 0
        self._row_by_row: pipeline.RowByRow | None = None
        self._singles: deque[tuple[bytes, bytes, Time | None]] = deque(maxlen=description.MOST_ROWS)
        """The latest rows, if they came alone: as `_recent`, in the form that is quickest to keep."""

    def __getstate__(self) -> dict[str, Any]:
        """A recording can't be copied, since it holds views of this stream's own arrays."""
        return vars(self) | {"_row_by_row": None}

    @property
    def learning(self) -> bool:
        return self.learned is not None and bool(learned.header_of(self.learned).learning)

    @property
    def header(self) -> Header:
        return header_of(self.state)

    @property
    def counters(self) -> list[str]:
        return self.model.rule.counters(Streams(self.state, self.learned), (self.model.schema, self.model.shape.schema))

    @property
    def open_alarms(self) -> list[Event]:
        return list(self._open.values())

    def advance(self, chunk: Chunk) -> pipeline.Outcome:
        """In place of `feed`, for a stream whose findings need not be put into words."""
        return pipeline.advance(self.model, self._streams, self._timed(chunk), Segments.whole(len(chunk.rows)))

    def feed(self, chunk: Chunk) -> tuple[list[Event], pipeline.Outcome]:
        """The events that the rows raise, and all that the engine made of them."""
        steps, outcome = self.steps(chunk)
        return [event for _, take in steps for event in take()], outcome

    def steps(self, chunk: Chunk) -> tuple[list[Step], pipeline.Outcome]:
        """`feed`, but each event is completed by a step. So streams that share a budget can take turns by time."""
        watch, first, times = self.watching and self.watching.watch, int(self.header.count), self._timed(chunk).times
        if policy.wants_times(watch, self._policy):
            self._policy = policy.with_times(self._policy, times, len(chunk.rows))
            self._follow_watch()
        outcome = self.advance(chunk)
        rows = Recent(chunk.rows, outcome.expected, chunk.times or [None] * len(chunk.rows))
        events = [one.event(self.stream, self.model_name, self._id_prefix, None) for one in outcome.findings]
        if watch and watch.features:
            features, state = self.model.manifest.features, self._policy
            gate = Gate(policy.rules_of(watch, features), features, self.header.latches, state.held, self.open_alarms)
            events = gate.filter(events, outcome.passes, first)
            self._policy = replace(state, held=tuple(gate.held))

        def second_at(index: int) -> float:
            second = np.nan if times is None else times[index - first]
            return float(second) if second == second else UNTIMED_ROW_S * index

        moments = [Moment(event.index, event) for event in events]
        if watch and watch.pages_per_week:
            path = severity.strengths(rows, outcome.passes if watch.features else None)
            moments = list(severity.moments(events, path, first, self._policy.ranked, second_at))
            self._policy = replace(self._policy, ranked=moments[-1].ranked) if moments else self._policy
        self._gather_singles()
        known = _Known([*self._recent] if moments else [], rows, first)
        self._remember(rows.part(max(len(rows.x) - description.MOST_ROWS, 0), len(rows.x)))
        return [
            (second := second_at(one.position), partial(self._take, one, known, second)) for one in moments
        ], outcome

    def feed_one(self, values: ArrayLike, time: Time | None) -> list[Event]:
        """The events that `feed` would give for this row, in a stream that has no watch."""
        if (engine := self._row_by_row) is None:
            engine = self._row_by_row = pipeline.RowByRow(self.model, self._streams)
        outcome, events = engine.advance(values, self.model.preprocessor.clock.second(time)), []
        if outcome.findings:
            self._gather_singles()
            known = _Known(
                [*self._recent], Recent(engine.values[None], outcome.expected, [time]), int(outcome.counts[0]) - 1
            )
            found = [one.event(self.stream, self.model_name, self._id_prefix, None) for one in outcome.findings]
            events = [event for one in found for event in self._take(Moment(one.index, one), known, 0)]
        self._singles.append((engine.values.tobytes(), outcome.expected.tobytes(), time))
        return events

    def _take(self, moment: Moment, known: "_Known", second: float) -> list[Event]:
        event, watching = moment.event, self.watching
        if not event and watching and moment.ranked and (opened := self._open.get(moment.ranked.incident)):
            event = severity.escalation(opened, moment, second, watching.budget, watching.watch.pages_per_week or 0)
        if not event:
            return []
        event.time = known.rows.times[event.index - known.first]
        if event.type == "cleared":
            if not (opened := self._open.pop(event.incident, None)):
                return []  # its alarm was held back, or has been accepted
            event.id, event.incident = cleared_id(opened.id), opened.id
            description.describe_end(event, opened)
            return [event]
        manifest = self.model.manifest
        recent = known.until(event.index, description.rows_wanted(event, manifest))
        if watching and not event.reason:
            event.watch, event.labels = watching.watch.name, watching.labels | watching.watch.labels
            if pages := watching.watch.pages_per_week:
                severity.judge(moment, recent, manifest.features, second, watching.budget, pages)
        description.describe_alarm(event, recent, manifest, self.model.preprocessor.clock)
        if event.reason and moment.ranked:
            known_as = moment.ranked.incident
            self._open[known_as] = replace(self._open[known_as], severity="critical", summary=event.summary)
        elif self.header.latches:
            self._open[engine_id(event)] = event
        return [event]

    def _follow_watch(self) -> None:
        if self.watching:
            watch = self.watching.watch
            policy.declare_rules(self.model, Streams(self.state, self.learned), watch)
            self.header.threshold = self.model.threshold(self.arl)

    @property
    def arl(self) -> float:
        watch = self.watching.watch if self.watching else None
        return self._own_arl or policy.arl_of(watch, self.model, self._policy)

    def accept(self) -> list[Event]:
        self.state, self.learned = pipeline.accept(self.model, Streams(self.state, self.learned))
        opened, self._open, self._row_by_row = self._open.values(), {}, None
        endings = [ending(alarm, "accepted", int(self.header.count), None) for alarm in opened]
        for cleared, alarm in zip(endings, opened, strict=True):
            description.describe_end(cleared, alarm)
        return endings

    def change_features(self, model: Model) -> None:
        """Go on under the built-in model for other features."""
        self.state, self.learned = pipeline.with_features(self.model, model, Streams(self.state, self.learned))
        self._gather_singles()
        order, self.model, self._row_by_row = model.order(self.model.learned_features), model, None
        self._recent = deque(rows.reordered(order) for rows in self._recent)

    def _gather_singles(self) -> None:
        if self._singles:
            x, expected, times = zip(*self._singles, strict=True)
            values = np.frombuffer(b"".join(x)).reshape(len(x), -1)
            self._remember(Recent(values, np.frombuffer(b"".join(expected), np.float32).reshape(len(x), 2, -1), times))
            self._singles.clear()

    def _remember(self, rows: Recent) -> None:
        self._recent.append(Recent(rows.x.copy(), rows.expected.copy(), rows.times))
        self._recent_rows += len(rows.x)
        while self._recent_rows - len(self._recent[0].x) >= description.MOST_ROWS:
            self._recent_rows -= len(self._recent.popleft().x)

    def scores(self, chunk: Chunk) -> Iterator[Floats]:
        """Z [n, K], piece by piece and with no scan; 0 where a member has no evidence."""
        stride, rows = pipeline.rows_at_once(self.model), self._timed(chunk)
        for start in range(0, len(chunk.rows), stride):
            piece = rows.part(start, start + stride)
            z = pipeline.score(self.model, self._streams, piece, Segments.whole(len(piece.values)))[0]
            self.header.count += len(z)
            yield np.nan_to_num(z)

    @property
    def _streams(self) -> Streams:
        return Streams(self.state[None], None if self.learned is None else self.learned[None])

    def _timed(self, chunk: Chunk) -> pipeline.Rows:
        unread = chunk.seconds is None and chunk.times
        return pipeline.Rows(
            chunk.rows, self.model.preprocessor.clock.seconds(chunk.times or []) if unread else chunk.seconds
        )
