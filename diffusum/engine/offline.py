"""Streams whose state is kept in memory, as `detect`, `evaluate` and `Detector` run them."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from diffusum.alerts import description
from diffusum.alerts.description import Recent
from diffusum.alerts.findings import Finding
from diffusum.bundle.model import Model
from diffusum.core.arrays import Floats
from diffusum.core.segments import Segments
from diffusum.core.state import Header, Streams, header_of
from diffusum.detectors import learned
from diffusum.detectors.batch_test import TestResult, check_alpha, judge_peak
from diffusum.engine import pipeline
from diffusum.errors import InputError
from diffusum.events import Event, OnAlarm, Time, ending
from diffusum.tables import Chunk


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
    ) -> None:
        self.model, self.model_name, self.stream, self._id_prefix = model, model_name, stream, id_prefix
        self.state, self.learned = model.fresh_state(arl, on_alarm), model.start(stream)
        self._open: dict[str, Event] = {}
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
        outcome = self.advance(chunk)
        rows = Recent(chunk.rows, outcome.expected, chunk.times or [None] * len(chunk.rows))
        events = self._events(outcome.findings, rows)
        self._remember(rows.part(max(len(rows.x) - description.MOST_ROWS, 0), len(rows.x)))
        return events, outcome

    def feed_one(self, values: ArrayLike, time: Time | None) -> list[Event]:
        """The events that `feed` would give for this row."""
        if (engine := self._row_by_row) is None:
            engine = self._row_by_row = pipeline.RowByRow(self.model, self._streams)
        outcome, events = engine.advance(values, self.model.preprocessor.clock.second(time)), []
        if outcome.findings:
            events = self._events(outcome.findings, Recent(engine.values[None], outcome.expected, [time]))
        self._singles.append((engine.values.tobytes(), outcome.expected.tobytes(), time))
        return events

    def _events(self, findings: list[Finding], rows: Recent) -> list[Event]:
        self._gather_singles()
        events = []
        for finding in findings:
            event = finding.event(self.stream, self.model_name, self._id_prefix, rows.times[finding.row])
            if event.type == "alarm":
                self._describe(event, rows, finding.row + 1)
                self._open.update({event.id: event} if self.header.latches else {})
            elif opened := self._open.pop(event.incident, None):
                description.describe_end(event, opened)
            else:
                continue  # a gap that was accepted has been cleared already
            events.append(event)
        return events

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

    def _describe(self, alarm: Event, rows: Recent, stop: int) -> None:
        wanted = description.rows_wanted(alarm, self.model.manifest)
        recent = rows.part(max(stop - wanted, 0), stop)
        recent = recent if stop >= wanted else Recent.joined([*self._recent, recent])
        description.describe_alarm(alarm, recent, self.model.manifest, self.model.preprocessor.clock)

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


class Fleet:
    """The streams of one table: one for each source that its rows name, or else the one called `stream`."""

    def __init__(self, model: Model, model_name: str, stream: str, arl: float | None, on_alarm: OnAlarm) -> None:
        self.only = OfflineStream(model, model_name, stream, arl, on_alarm)
        self.named: dict[str, OfflineStream] = {}
        self._settings = arl, on_alarm

    @property
    def streams(self) -> list[OfflineStream]:
        return list(self.named.values()) or [self.only]

    def stream(self, source: str | None) -> OfflineStream:
        if source is None:
            return self.only
        if source not in self.named:
            model, name = self.only.model, self.only.model_name
            self.named[source] = OfflineStream(model, name, source, *self._settings, id_prefix=f"replay-{source}")
        return self.named[source]

    def change_features(self, model: Model) -> None:
        for stream in (self.only, *self.named.values()):
            stream.change_features(model)

    def feed(self, chunk: Chunk) -> list[Event]:
        """The events, in the order of their rows in the table."""
        placed = []
        for source, positions, part in chunk.by_source():
            stream = self.stream(source)
            first = int(stream.header.count)
            placed += [(positions[event.index - first], event) for event in stream.feed(part)[0]]
        return [event for _, event in sorted(placed, key=lambda pair: pair[0])]


def run_tests(
    model: Model, chunks: Iterable[Chunk], alpha: float, batch_size: int | None, stream: str = ""
) -> Iterator[TestResult]:
    """The hypothesis test on each `batch_size` rows of one run (the last may be fewer), or on all of it."""
    check_alpha(alpha)
    if batch_size is not None and batch_size < 1:
        raise InputError(f"The batch size must be at least 1, not {batch_size}.")
    alone = Fleet(model, "", stream, None, "restart")
    evidence, gather, judge = (
        (_statistic, np.maximum, judge_peak)
        if model.rule.self_calibrating
        else (_scores, np.add, model.null_table.test)
    )
    totals, start, size = np.zeros(1), 0, 0
    for z in (z for stream, part in _of_one_stream(alone, chunks) for z in evidence(stream, part)):
        while len(z):
            taken = z[: batch_size - size] if batch_size else z
            totals, size, z = gather(totals, gather.reduce(taken)), size + len(taken), z[len(taken) :]
            if size == batch_size:
                yield judge(totals, start, size, alpha)
                totals, start, size = np.zeros(1), start + size, 0
    if size:
        yield judge(totals, start, size, alpha)


def _of_one_stream(fleet: Fleet, chunks: Iterable[Chunk]) -> Iterator[tuple[OfflineStream, Chunk]]:
    for source, _, part in (part for chunk in chunks for part in chunk.by_source()):
        stream = fleet.stream(source)
        if len(fleet.named) > 1:
            raise InputError(
                f"The test is of one stream, and these rows are from {' and '.join(fleet.named)}; split them."
            )
        yield stream, part


def _statistic(stream: OfflineStream, chunk: Chunk) -> Iterator[Floats]:
    yield stream.advance(chunk).path[:, None]


def _scores(stream: OfflineStream, chunk: Chunk) -> Iterator[Floats]:
    for z in stream.scores(chunk):
        # A member is exactly 0 where it lacks a value or a past. Its normal mean stands for no evidence.
        yield np.where(z == 0, stream.model.members.normal_mean, z.clip(-1e6, 1e6))
