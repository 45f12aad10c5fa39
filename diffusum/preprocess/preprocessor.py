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
from diffusum.core.replay import Run, directly
from diffusum.core.schema import Schema, Section, Spans
from diffusum.core.segments import Segments
from diffusum.core.state import HEADER
from diffusum.preprocess import calendar, context, gaps, missing_values, notices, transforms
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

_LARGEST = 1e300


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
        return run(self._explained, read, timeline.positions, states, at, segments) if self._explains else read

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

    def in_own_units(self, rows: Floats, read: Preprocessed, means: Floats, spreads: Floats) -> tuple[Floats, Floats]:
        """From what was expected of the features to what was of the raw `rows`. NaN where that has no sense."""
        if read.explained:
            centres = self.expectation.centres
            means, spreads = (
                centres + read.explained[0] + read.explained[1] * (means - centres),
                read.explained[1] * spreads,
            )
        if self._explains and (logged := self.expectation.floors > 0).any():
            means = np.where(logged, np.exp(means.clip(max=700)), means)
            spreads = np.where(logged, means * spreads, spreads)
        if read.transformed is None:
            return means, spreads
        elapsed = np.where(read.steps > 0, read.steps / self.spacing_s, 1.0) if self.spacing_s else 1.0
        return self.transforms.inverted(rows, read.transformed, means, spreads, elapsed)

    def _explained(
        self, read: Preprocessed, positions: Floats, states: Floats, at: Spans, segments: Segments
    ) -> Preprocessed:
        expectation, noticed = self.expectation, list(read.notices)
        rows = expectation.curved(read.rows[:, : self.width].clip(-_LARGEST, _LARGEST))
        basis, spreads, usable = np.empty((len(rows), 0)), np.ones_like(rows), np.ones(len(rows), np.bool_)
        if len(self.context.terms):
            contexts = read.rows[:, self.width :].copy()
            unseen = context.check(contexts, states, at["context"], segments, self.context, usable)
            for row, column, *rest in notices.each(unseen):
                noticed += row, int(self.transforms.columns[self.width + column]), *rest
            basis = context.basis_of(np.where(usable[:, None], contexts, 0), self.context.terms)
            rows[~usable], spreads = np.nan, self.context.spreads(basis)
        places = calendar.places_of(read.wall_seconds)
        if self.calendar.cycle[COUNTS_ROWS]:
            places[:] = np.nan
        if len(expectation.seasons):
            return read._replace(
                rows=rows, regressors=self._regressors(places, positions, basis, spreads), notices=noticed
            )
        means = context.weighed(basis, self.context.means)
        rows = (rows - expectation.centres - means) / spreads
        if len(self.calendar.means):
            search, spans = Search(self.calendar, expectation.scales), (at["calendar"], at["calendar.scores"])
            calendar.locate(rows, places, positions, states, spans, segments, search)
            hourly, widths = calendar.tables_at(self.calendar, places)
            rows, means, spreads = (rows - hourly) / widths, means + spreads * hourly, spreads * widths
        means[~usable] = np.nan
        return read._replace(rows=rows + expectation.centres, notices=noticed, explained=(means, spreads))

    def _regressors(self, places: Floats, positions: Floats, basis: Floats, spreads: Floats) -> Regressors:
        """A stream without times counts its days from its first row, so what training knew of it doesn't hold."""
        untimed, daily = np.isnan(places), bool(len(self.calendar.means))
        if daily:
            places = np.where(untimed, positions / self.calendar.cycle[calendar.ROWS_A_DAY] % 7, places)
            spreads = spreads * calendar.tables_at(self.calendar, places)[1] ** ~untimed[:, None]
        terms = self.expectation.terms(np.nan_to_num(places), basis)
        return Regressors(terms, spreads, untimed & (positions == 0) & daily)


def _blanked(values: Floats, rows: Flags, columns: Flags) -> Floats:
    return np.where(rows & columns, np.nan, values)
