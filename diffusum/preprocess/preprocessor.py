"""All that a model does to a row before any baseline sees it.

times and gaps → missing values → rounding → each kind of column's transform → less jobs, context and calendar
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from diffusum.baselines.seasonal_regression import Regressors
from diffusum.core.arrays import Flags, Floats, Ints
from diffusum.core.clock import Clock
from diffusum.core.replay import Run, assign, directly
from diffusum.core.schema import Schema, Section, Spans
from diffusum.core.segments import Segments
from diffusum.core.state import HEADER
from diffusum.preprocess import calendar, context, expectation, gaps, missing_values, notices, transforms
from diffusum.preprocess.calendar import COUNTS_ROWS, Calendar, Search
from diffusum.preprocess.context import Context
from diffusum.preprocess.expectation import Expectation
from diffusum.preprocess.gaps import Timeline
from diffusum.preprocess.jobs import Jobs
from diffusum.preprocess.missing_values import MissingValues
from diffusum.preprocess.notices import Notices
from diffusum.preprocess.rounding import Rounded, Rounding
from diffusum.preprocess.sampling import Intervals, Sampling
from diffusum.preprocess.transforms import Transforms


class Preprocessed(NamedTuple):
    rows: Floats
    """[n, d]. A row that can't be judged is all NaN."""
    breaks: Flags
    """[n] whether a gap in time lies before the row."""
    wall_seconds: Floats
    steps: Floats
    """[n] the seconds since the last row, or NaN."""
    regressors: Regressors
    notices: Notices
    missing_cells: Ints
    """[segments] the owner's count after each segment."""
    transformed: Floats | None = None
    """The features before anything was taken from them, if they aren't the rows as they came."""
    explained: tuple[Floats, Floats] | None = None
    """The mean and the relative spread that were taken."""
    intervals: Intervals | None = None
    rounded: Rounded | None = None
    """For the features."""


@dataclass(frozen=True)
class Preprocessor:
    missing_values: MissingValues
    transforms: Transforms
    context: Context
    calendar: Calendar
    expectation: Expectation
    clock: Clock
    spacing_s: float = 0.0
    reads_times: bool = True
    sampling: Sampling = field(default_factory=Sampling.none)
    rounding: Rounding = field(default_factory=Rounding.none)
    jobs: Jobs = field(default_factory=Jobs.none)

    @classmethod
    def plain(cls, width: int) -> "Preprocessor":
        parts = Transforms.plain(width), Context.none(width), Calendar.none(width), Expectation.none(width)
        return cls(MissingValues.untrained(width), *parts, Clock())

    @cached_property
    def width(self) -> int:
        """How many features it gives."""
        return len(self.expectation.centres)

    @cached_property
    def sections(self) -> dict[str, Section]:
        stages = self.missing_values, self.transforms, self.context, self.calendar, self.sampling, self.rounding
        return gaps.SECTIONS | {name: section for stage in stages for name, section in stage.sections.items()}

    @cached_property
    def regression_terms(self) -> int:
        if not len(self.expectation.seasons):
            return 0
        return int(self.expectation.terms(np.zeros(1), np.zeros((1, len(self.context.terms)))).shape[1])

    @cached_property
    def is_plain(self) -> bool:
        """Whether the features are the rows as they came."""
        return not (self._reshapes or self._explains)

    @cached_property
    def _reshapes(self) -> bool:
        return bool(self.transforms.kinds.any() or len(self.transforms.kinds) > self.width)

    @cached_property
    def _explains(self) -> bool:
        return bool(len(self.context.terms) or len(self.calendar.means))

    @cached_property
    def _counters(self) -> Flags:
        """Which of the raw columns are."""
        rates = self.transforms.columns[self.transforms.kinds == transforms.RATE]
        return np.isin(range(len(self.missing_values.limits)), rates)

    def apply(
        self, rows: Floats, times: Floats | None, states: Floats, at: Spans, segments: Segments, run: Run = directly
    ) -> Preprocessed:
        """The rows, preprocessed. It advances `states`."""
        if len(self.transforms.sentinels):
            rows = run(self.transforms.without_sentinels, rows)
        timeline = gaps.follow(times if self.reads_times else None, states, at, segments, self.spacing_s, run)
        cells, spans = np.empty(len(segments.owners), np.int64), (at["missing"], at["missing.columns"])
        missed = run(missing_values.scan, rows, states, *spans, segments, self.missing_values, cells)
        wall_seconds = run(self.clock.on_the_wall, timeline.seconds) if self.clock.zone else timeline.seconds
        intervals = self.sampling.intervals(timeline, states, at["sampling.elapsed"], segments, run)
        rounded, transformed = self.rounding.follow(rows, states, at["rounding"], segments, run), None
        if self._reshapes:
            if rounded:
                rounded = rounded._replace(steps=run(rounded.steps.take, self.transforms.columns[: self.width], 1))
            if intervals and self._counters.any():  # a rate is noisier over a shorter time
                rows = run(_blanked, rows, intervals.between[:, None], self._counters)
            rows = transformed = self._transformed(rows, states, at, segments, timeline, run)
        if len(self.jobs.features):
            rows = run(self.jobs.without_runs, rows, wall_seconds)
        times_read = timeline.breaks, wall_seconds, timeline.steps
        read = Preprocessed(rows, *times_read, Regressors.none(), missed, cells, transformed, None, intervals, rounded)
        return self._explained(read, timeline.positions, states, at, segments, run) if self._explains else read

    def apply_to_run(self, rows: Floats, times: Floats) -> Preprocessed:
        """Rows that have no past."""
        schema = Schema(HEADER | self.sections)
        return self.apply(np.ascontiguousarray(rows), times, schema.blank()[None], schema.at, Segments.whole(len(rows)))

    def transform_run(self, rows: Floats, times: Floats) -> Floats:
        """Their features and contexts through their transforms, and no more."""
        timeline, schema = gaps.in_one_run(times, self.spacing_s), Schema(self.transforms.sections)
        return self._transformed(
            np.ascontiguousarray(rows), schema.blank()[None], schema.at, Segments.whole(len(rows)), timeline
        )

    def _transformed(
        self, rows: Floats, states: Floats, at: Spans, segments: Segments, timeline: Timeline, run: Run = directly
    ) -> Floats:
        return run(
            transforms.apply, rows, states, at["transforms"], segments, self.transforms, timeline, self.spacing_s
        )

    def in_own_units(
        self, rows: Floats, read: Preprocessed, usual: tuple[Floats, Floats], run: Run = directly
    ) -> tuple[Floats, Floats]:
        """From the features' means and spreads [n, d] to those of the raw `rows`. NaN where that has no sense."""
        if read.explained:
            given, usual = usual, (np.empty(read.rows.shape), np.empty(read.rows.shape))
            run(expectation.put_back, self.expectation.centres, read.explained, given, *usual)
        if self._explains:
            usual = self.expectation.uncurved(*usual, run)
        if read.transformed is not None:
            given, usual = usual, (np.empty(rows.shape), np.empty(rows.shape))
            run(transforms.invert, self.transforms, rows, read.transformed, given, read.steps, self.spacing_s, usual)
        return usual

    def _explained(
        self, read: Preprocessed, positions: Floats, states: Floats, at: Spans, segments: Segments, run: Run
    ) -> Preprocessed:
        rows, noticed, centres = self.expectation.curved(read.rows, run), read.notices, self.expectation.centres
        basis, usable = np.empty((len(rows), 0)), np.ones(len(rows), np.bool_)
        if len(self.context.terms):
            contexts = run(read.rows[:, self.width :].copy)
            assign(run, usable, True)
            unseen = run(context.check, contexts, states, at["context"], segments, self.context, usable)
            noticed = run(self._with_unseen, noticed, unseen)
            run(context.set_aside, contexts, rows, usable)
            basis = run(context.basis_of, contexts, self.context.terms)
            spreads = self.context.spreads(basis, run)
        else:
            assign(run, spreads := np.empty(rows.shape), 1.0)
        places = run(calendar.places_of, read.wall_seconds)
        if self.calendar.cycle[COUNTS_ROWS]:
            assign(run, places, np.nan)
        if len(self.expectation.seasons):
            run(calendar.count_days, self.calendar, positions, places, spreads, anew := np.empty(len(rows), np.bool_))
            regressors = Regressors(self.expectation.terms(places, basis, run), spreads, anew)
            return read._replace(rows=rows, regressors=regressors, notices=noticed)
        means = run(context.weighed, basis, self.context.means)
        run(expectation.take_out, rows, centres, means, spreads)
        if len(self.calendar.means):
            search, spans = Search(self.calendar, self.expectation.scales), (at["calendar"], at["calendar.scores"])
            run(calendar.locate, rows, places, positions, states, spans, segments, search)
            run(expectation.take_out_calendar, rows, *run(calendar.tables_at, self.calendar, places), means, spreads)
        run(expectation.recentre, rows, centres, means, usable)
        return read._replace(rows=rows, notices=noticed, explained=(means, spreads))

    def _with_unseen(self, noticed: Notices, unseen: Notices) -> Notices:
        """Those number the contexts, and all the others the raw columns."""
        noticed = list(noticed)
        for row, column, *rest in notices.each(unseen):
            noticed += row, int(self.transforms.columns[self.width + column]), *rest
        return noticed


def _blanked(values: Floats, rows: Flags, columns: Flags) -> Floats:
    return np.where(rows & columns, np.nan, values)
