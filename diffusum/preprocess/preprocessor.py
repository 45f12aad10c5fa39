"""All that a model does to a row before any baseline sees it.

times and gaps → missing values → the form of each kind of column → less what context and calendar explain
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from diffusum.baselines.seasonal_regression import Regressors
from diffusum.core import state as word
from diffusum.core.arrays import Flags, Floats, Ints
from diffusum.core.clock import Clock
from diffusum.core.segments import Segments
from diffusum.preprocess import calendar, context, gaps, missing_values, transforms
from diffusum.preprocess.calendar import COUNTS_ROWS, Calendar, Search
from diffusum.preprocess.context import Context
from diffusum.preprocess.expectation import Expectation
from diffusum.preprocess.missing_values import MissingValues
from diffusum.preprocess.transforms import Transforms

PARTS: dict[str, Any] = {
    "missing_values": MissingValues,
    "forms": Transforms,
    "context": Context,
    "calendar": Calendar,
    "expectation": Expectation,
}
_LARGEST = 1e300


class Preprocessed(NamedTuple):
    rows: Floats
    """[n, d]. A row that can't be judged is all NaN."""
    breaks: Flags
    """[n] whether a gap in time lies before the row."""
    wall_seconds: Floats
    habits: Regressors
    notices: Ints
    missing_cells: Floats
    """[segments] the owner's count after each segment."""
    shaped: Floats | None = None
    """The features before anything was taken from them, if they aren't the rows as they came."""
    explained: tuple[Floats, Floats] | None = None
    """The mean and the relative spread that were taken."""


class _Places(NamedTuple):
    gaps: int
    missing_values: int
    forms: int
    context: int
    calendar: int
    end: int


@dataclass(frozen=True)
class Preprocessor:
    missing_values: MissingValues
    forms: Transforms
    context: Context
    calendar: Calendar
    expectation: Expectation
    clock: Clock
    spacing_s: float = 0.0
    in_format_1: bool = False
    """Such a bundle reads no times, and its streams have no words for any of this."""

    @classmethod
    def plain(cls, width: int) -> "Preprocessor":
        parts = Transforms.plain(width), Context.none(width), Calendar.none(width), Expectation.none(width)
        return cls(MissingValues.untrained(width), *parts, Clock())

    @cached_property
    def width(self) -> int:
        """How many features it gives."""
        return len(self.expectation.centres)

    @cached_property
    def words(self) -> int:
        return 0 if self.in_format_1 else self._at.end

    @cached_property
    def regression_terms(self) -> int:
        if not len(self.expectation.habits):
            return 0
        return int(self.expectation.terms(np.zeros(1), np.zeros((1, len(self.context.terms)))).shape[1])

    @cached_property
    def is_plain(self) -> bool:
        """Whether the features are the rows as they came."""
        return not (self._reshapes or self._explains)

    @cached_property
    def _at(self) -> _Places:
        sizes = gaps.WORDS, self.missing_values.words, self.forms.words, self.context.words, self.calendar.words
        return _Places(*accumulate(sizes, initial=0))

    @cached_property
    def _reshapes(self) -> bool:
        return bool(self.forms.forms.any() or len(self.forms.forms) > self.width)

    @cached_property
    def _explains(self) -> bool:
        return bool(len(self.context.terms) or len(self.calendar.means))

    def read(self, rows: Floats, times: Floats | None, states: Floats, at: int, segments: Segments) -> Preprocessed:
        """Advance `states[:, at:]`."""
        cells, rows = np.empty(len(segments.owners)), self.forms.without_sentinels(rows)
        if self.in_format_1:
            notices = missing_values.scan_in_format_1(rows, states, at, segments, self.missing_values.limits, cells)
            return Preprocessed(rows, np.zeros(len(rows), np.bool_), np.empty(0), Regressors.none(), notices, cells)
        timeline = gaps.follow(times, states, at + self._at.gaps, segments, self.spacing_s)
        notices = missing_values.scan(rows, states, at + self._at.missing_values, segments, self.missing_values, cells)
        wall_seconds = self.clock.on_the_wall(timeline.seconds)
        if self._reshapes:
            rows = transforms.shaped(rows, states, at + self._at.forms, segments, self.forms, timeline, self.spacing_s)
        read = Preprocessed(
            rows, timeline.breaks, wall_seconds, Regressors.none(), notices, cells, rows if self._reshapes else None
        )
        return self._explained(read, timeline.positions, states, at, segments) if self._explains else read

    def read_run(self, rows: Floats, times: Floats) -> Preprocessed:
        """Rows that have no past."""
        states = np.zeros((1, word.HEADER_WORDS + self.words))
        return self.read(np.ascontiguousarray(rows), times, states, word.HEADER_WORDS, Segments.whole(len(rows)))

    def shape_run(self, rows: Floats, times: Floats) -> Floats:
        """Their features and contexts in the form of their kinds, and no more."""
        timeline, state = gaps.in_one_run(times, self.spacing_s), np.zeros((1, self.forms.words))
        return transforms.shaped(
            np.ascontiguousarray(rows), state, 0, Segments.whole(len(rows)), self.forms, timeline, self.spacing_s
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
        return (means, spreads) if read.shaped is None else self.forms.undone(rows, read.shaped, means, spreads)

    def accepted(self, words: Floats) -> Floats:
        """A stream's words after an operator's `accept`."""
        words = words.copy()
        if self.words:
            missing_values.accepted(words[self._at.missing_values : self._at.forms])
        return words

    def _explained(
        self, read: Preprocessed, positions: Floats, states: Floats, at: int, segments: Segments
    ) -> Preprocessed:
        expectation, notices = self.expectation, read.notices
        rows = expectation.curved(read.rows[:, : self.width].clip(-_LARGEST, _LARGEST))
        basis, spreads, usable = np.empty((len(rows), 0)), np.ones_like(rows), np.ones(len(rows), np.bool_)
        if len(self.context.terms):
            contexts = read.rows[:, self.width :].copy()
            unseen = context.check(contexts, states, at + self._at.context, segments, self.context, usable)
            unseen[:, 1] = self.forms.columns[self.width + unseen[:, 1]]
            notices = np.vstack([notices, unseen])
            basis = context.basis_of(np.where(usable[:, None], contexts, 0), self.context.terms)
            rows[~usable], spreads = np.nan, self.context.spreads(basis)
        places = calendar.places_of(read.wall_seconds)
        if self.calendar.cycle[COUNTS_ROWS]:
            places[:] = np.nan
        if len(expectation.habits):
            return read._replace(rows=rows, habits=self._habits(places, positions, basis, spreads), notices=notices)
        means = context.weighed(basis, self.context.means)
        rows = (rows - expectation.centres - means) / spreads
        if len(self.calendar.means):
            search = Search(self.calendar, expectation.scales, self.calendar.words)
            calendar.locate(rows, places, positions, states, at + self._at.calendar, segments, search)
            hourly, widths = calendar.tables_at(self.calendar, places)
            rows, means, spreads = (rows - hourly) / widths, means + spreads * hourly, spreads * widths
        means[~usable] = np.nan
        return read._replace(rows=rows + expectation.centres, notices=notices, explained=(means, spreads))

    def _habits(self, places: Floats, positions: Floats, basis: Floats, spreads: Floats) -> Regressors:
        """A stream without times counts its days from its first row, so what training knew of it doesn't hold."""
        untimed, daily = np.isnan(places), bool(len(self.calendar.means))
        if daily:
            places = np.where(untimed, positions / self.calendar.cycle[calendar.ROWS_A_DAY] % 7, places)
            spreads = spreads * calendar.tables_at(self.calendar, places)[1] ** ~untimed[:, None]
        terms = self.expectation.terms(np.nan_to_num(places), basis)
        return Regressors(terms, spreads, untimed & (positions == 0) & daily)
