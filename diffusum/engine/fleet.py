"""The streams of one table, run offline; and the batch test, which takes a table too."""

import dataclasses
import heapq
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from diffusum.alerts.budget import Budget
from diffusum.bundle.builtin import is_auto
from diffusum.bundle.model import Model
from diffusum.config.watches import Watch, watch_for
from diffusum.core import durations
from diffusum.core.arrays import Floats
from diffusum.detectors.batch_test import TestResult, check_alpha, judge_peak
from diffusum.engine import pipeline
from diffusum.engine.offline import OfflineStream, Watching
from diffusum.errors import InputError
from diffusum.events import Event, OnAlarm
from diffusum.tables import Chunk


class Fleet:
    """The streams of one table: one for each source that its rows name, or else the one called `stream`.

    A stream's only label is its source, under the name `by`. `arl`, and the `model`'s own settings, win over a watch's.
    """

    def __init__(
        self,
        model: Model,
        model_name: str,
        stream: str,
        arl: float | None,
        on_alarm: OnAlarm,
        watches: Sequence[Watch] = (),
        by: str | None = None,
    ) -> None:
        self._model, self._model_name, self._settings = model, model_name, (arl, on_alarm)
        self._watches, self._by, self._budgets = watches, by, defaultdict[str, Budget](Budget)
        self.only = self._new(stream, "replay", {})
        self.named: dict[str, OfflineStream] = {}

    def _new(self, stream: str, id_prefix: str, labels: dict[str, str]) -> OfflineStream:
        model, watching = self._model, None
        if watch := watch_for(self._watches, stream, labels):
            zone = None if model.preprocessor.clock.zone or not is_auto(model) else watch.timezone
            adapt_after_s = model.adapt_after_s or durations.adapt_after(watch.adapt_after)
            model = dataclasses.replace(model.with_settings(zone), adapt_after_s=adapt_after_s)
            watching = Watching(watch, labels, self._budgets[watch.name])
        return OfflineStream(model, self._model_name, stream, *self._settings, id_prefix, watching)

    @property
    def streams(self) -> list[OfflineStream]:
        return list(self.named.values()) or [self.only]

    @property
    def watch_names(self) -> dict[str, str | None]:
        return {one.stream: one.watching.watch.name if one.watching else None for one in self.streams}

    def stream(self, source: str | None) -> OfflineStream:
        if source is None:
            return self.only
        if source not in self.named:
            self.named[source] = self._new(source, f"replay-{source}", {self._by: source} if self._by else {})
        return self.named[source]

    def change_features(self, model: Model) -> None:
        self._model = model
        for stream in (self.only, *self.named.values()):
            stream.change_features(model)

    def feed(self, chunk: Chunk) -> list[Event]:
        """The events, in the order of their rows in the table."""
        return self.run(chunk)[0]

    def run(self, chunk: Chunk) -> tuple[list[Event], dict[str, pipeline.Outcome]]:
        """`feed`, and what the engine made of each stream's rows."""
        queues, outcomes, places = [], {}, {}
        for source, positions, part in chunk.by_source():
            stream = self.stream(source)
            places[stream.stream] = positions, int(stream.header.count)
            if stream.model.preprocessor.clock.zone != self._model.preprocessor.clock.zone and part.times:
                seconds = stream.model.preprocessor.clock.seconds(part.times)  # in its watch's zone
                part = part._replace(
                    seconds=seconds if part.seconds is None else np.where(np.isnan(seconds), part.seconds, seconds)
                )
            steps, outcomes[stream.stream] = stream.steps(part)
            queues.append(steps)
        events = [event for _, take in heapq.merge(*queues, key=lambda step: step[0]) for event in take()]
        return sorted(events, key=lambda one: places[one.stream][0][one.index - places[one.stream][1]]), outcomes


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
