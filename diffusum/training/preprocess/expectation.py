"""Fits what context and calendar explain: once for all streams, or as regressors that each stream weighs for itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from diffusum.core.arrays import Flags, Floats
from diffusum.core.schema import Schema
from diffusum.core.segments import Segments
from diffusum.errors import TrainingError
from diffusum.preprocess import calendar
from diffusum.preprocess.calendar import DAY_S, Calendar, Search
from diffusum.preprocess.context import Context
from diffusum.preprocess.expectation import Expectation
from diffusum.preprocess.preprocessor import Preprocessor
from diffusum.training.preprocess import cycles
from diffusum.training.preprocess.calendar import Grid, Pattern, fit_pattern, fit_spread
from diffusum.training.preprocess.context import COARSE, FINEST, Regression
from diffusum.training.samples import Samples, row_count, row_indices

_HARMONICS = 6
_SOURCES_ASKED = 5
_FEWEST_ROWS = 50


@dataclass(frozen=True)
class Explained:
    preprocessor: Preprocessor
    rows: Floats
    """[n, d] what is left of each feature, by fits that never saw the row."""
    daily: Flags
    weekly: Flags


@dataclass(frozen=True)
class Problem:
    preprocessor: Preprocessor
    """Its transforms are fitted; its context and calendar are not yet."""
    samples: Samples
    """Watched features, and then contexts."""
    categories: Sequence[bool]
    """Whether each context is a category."""
    with_calendar: bool

    @property
    def rows(self) -> Floats:
        return self.samples.rows[:, : self.preprocessor.width]

    @property
    def usable(self) -> Flags:
        return np.asarray(~np.isnan(self.samples.rows[:, self.preprocessor.width :]).any(1))

    def regression(self, finest: int) -> Regression:
        if self.usable.sum() < _FEWEST_ROWS:
            raise TrainingError(f"Only {self.usable.sum()} rows have a value for every context; leave one of them out.")
        return Regression(self.samples.rows[self.usable, self.preprocessor.width :], self.categories, finest)

    def grid(self, rows: Floats, among: list[slice]) -> tuple[Grid, Flags] | None:
        """Where some runs lie in the calendar, and which rows those are. Without times, only the longest run's."""
        chosen, times, spacing_s = np.zeros(len(rows), bool), self.samples.times, self.preprocessor.spacing_s
        if not self.with_calendar or spacing_s > 1.5 * DAY_S:
            return None
        if spacing_s:
            for run in among:
                chosen[run] = ~np.isnan(times[run])
            places = (self.preprocessor.clock.on_the_wall(times[chosen]) + 3 * DAY_S) / DAY_S
            return (Grid(places, DAY_S / spacing_s, True), chosen) if chosen.any() else None
        run = max(among, key=lambda run: run.stop - run.start)
        chosen[run], period = True, cycles.cycle_rows(rows[run])
        return None if period is None else (Grid(np.arange(run.stop - run.start) / period, period, False), chosen)

    def patterns(self, rows: Floats, grid: Grid, chosen: Flags) -> list[Pattern | None]:
        return [fit_pattern(values[chosen], grid, may_curve=not self.categories) for values in rows.T]


def for_all_streams(problem: Problem) -> Explained:
    preprocessor, rows, width = problem.preprocessor, problem.rows, problem.preprocessor.width
    context, centres, floors, scales = Context.none(width), np.zeros(width), np.zeros(width), np.zeros(width)
    if problem.categories:
        usable, centres = problem.usable, np.nan_to_num(np.nanmedian(rows, axis=0))
        context, residuals = problem.regression(FINEST).fit(rows[usable] - centres)
        rows = np.full_like(rows, np.nan)
        rows[usable] = centres + residuals
    placed = problem.grid(rows, list(problem.samples.runs()))
    patterns = problem.patterns(rows, *placed) if placed else [None] * width
    daily, weekly = _found(patterns)
    preprocessor = replace(preprocessor, context=context, expectation=Expectation(centres, floors, scales, np.empty(0)))
    if not (placed and daily.any()):
        return Explained(preprocessor, rows, daily, weekly)

    (grid, chosen), given, rows = placed, rows, rows.copy()
    means = np.zeros((7 if weekly.any() else 1, grid.bins, width))
    spreads = np.ones_like(means)
    for j, pattern in enumerate(patterns):
        if pattern:
            centres[j], floors[j] = centres[j] if problem.categories else pattern.centre, pattern.floor
            means[..., j] = pattern.means[: len(means)] + pattern.centre - centres[j]
            spreads[..., j] = pattern.spreads[: len(means)]
            rows[chosen, j] = pattern.residuals - pattern.centre + centres[j]
            scales[j] = max(float(np.nanstd(pattern.residuals)), 1e-6 * float(np.ptp(pattern.means)))
    preprocessor = replace(preprocessor, calendar=Calendar(means, spreads, _cycle(grid)))
    for run in (run for run in problem.samples.runs() if not chosen[run].all()):
        unplaced = np.flatnonzero(~chosen[run]) + run.start
        rows[unplaced] = _placed_by_search(preprocessor, given[unplaced])
    return Explained(preprocessor, rows, daily, weekly)


def for_each_stream(problem: Problem) -> Explained:
    """A few sources say whether there is a pattern. Each source's rows are then fitted with the terms for it."""
    preprocessor, samples, width = problem.preprocessor, problem.samples, problem.preprocessor.width
    sources = sorted(samples.by_source().values(), key=lambda runs: -row_count(runs))
    context, basis, rows = Context.none(width), np.empty((len(samples), 0)), problem.rows.copy()
    if problem.categories:
        regression = problem.regression(COARSE)
        basis, rows[~problem.usable] = np.zeros((len(samples), len(regression.terms))), np.nan
        basis[problem.usable] = regression.basis
    plain = _residuals(rows, basis, sources) if problem.categories else rows
    grids = [placed for runs in sources[:_SOURCES_ASKED] if (placed := problem.grid(plain, runs))]
    asked = [problem.patterns(plain, *placed) for placed in grids] or [[None] * width]
    daily, weekly = (votes > 0.3 for votes in np.mean([_found(patterns) for patterns in asked], axis=0))
    if not (daily.any() or problem.categories):
        return Explained(preprocessor, rows, daily, weekly)

    found, places = [pattern for patterns in asked for pattern in patterns if pattern], np.zeros(len(rows))
    seasons, floors, tables = np.zeros(8), np.zeros(width), Calendar.none(width)
    if daily.any():
        grid = grids[0][0]
        curved = np.mean([[bool(pattern and pattern.floor) for pattern in patterns] for patterns in asked], axis=0)
        floors = np.where(curved > 0.3, np.nanmin(rows, axis=0) / 100, 0).clip(0)  # a new unit may be far smaller
        split = [pattern.kinds_of_day for pattern in found if pattern.kinds_of_day.max() == 1]
        seasons[0] = min(_HARMONICS, (grid.bins - 1) // 2)
        seasons[1:] = grid.knows_weekdays * weekly.any() * (np.mean(split, axis=0) > 0.5 if split else np.arange(7) > 4)
        timed = calendar.places_of(preprocessor.clock.on_the_wall(samples.times))
        places = np.where(np.isnan(timed), samples.ages() / grid.rows_a_day, timed)
        tables = Calendar(np.zeros((1, grid.bins, width)), np.ones((1, grid.bins, width)), _cycle(grid))
    expectation = Expectation(np.zeros(width), floors, np.zeros(width), seasons)
    rows = _residuals(expectation.curved(rows), expectation.terms(places, basis), sources)

    centres, sizes = np.empty_like(rows), np.empty_like(rows)
    for runs in sources:
        at = row_indices(runs)
        centres[at] = _mean(rows[at])
        sizes[at] = _mean(np.abs(rows[at] - centres[at])).clip(1e-300)
    relative = (rows - centres) / sizes
    if problem.categories:
        context, relative[problem.usable] = regression.fit(relative[problem.usable], means=False)
    if daily.any() and grid.knows_weekdays:
        _fit_spreads(relative, problem, tables)
    preprocessor = replace(preprocessor, context=context, calendar=tables, expectation=expectation)
    return Explained(preprocessor, centres + sizes * relative, daily, weekly)


def _fit_spreads(relative: Floats, problem: Problem, tables: Calendar) -> None:
    """All sources' spread through the day goes into `tables`, and out of `relative`."""
    for j, values in enumerate(relative.T):
        chosen = ~np.isnan(values + problem.samples.times)
        if chosen.any() and values[chosen].any():
            places = (problem.preprocessor.clock.on_the_wall(problem.samples.times[chosen]) + 3 * DAY_S) / DAY_S
            grid = Grid(places, float(tables.cycle[calendar.ROWS_A_DAY]), True)
            if (spreads := fit_spread(values[chosen], grid, np.zeros(7, np.int64))) is not None:
                tables.spreads[0, :, j] = spreads[-1, 0]
                values[chosen] /= spreads.reshape(-1)[grid.cells]


def _residuals(rows: Floats, terms: Floats, sources: list[list[slice]]) -> Floats:
    """Each source's rows about their mean, less a fit of their own, and widened to what a new row's would be."""
    left = rows.copy()
    for at in map(row_indices, sources):
        mean, holes = _mean(rows[at]), np.isnan(rows[at])
        for columns in [np.flatnonzero(~holes.any(0)), *np.flatnonzero(holes.any(0) & ~holes.all(0))[:, None]]:
            if len(columns):
                own = at[~holes[:, columns[0]]]
                values = rows[np.ix_(own, columns)] - mean[columns]
                weights, _, rank, _ = np.linalg.lstsq(terms[own], values, rcond=1e-6)
                widened = (values - terms[own] @ weights) / max(1 - rank / len(own), 0.1)
                left[np.ix_(own, columns)] = mean[columns] + widened
    return left


def _mean(values: Floats) -> Floats:
    return np.asarray(np.nansum(values, axis=0) / (~np.isnan(values)).sum(0).clip(1))


def _found(patterns: Sequence[Pattern | None]) -> tuple[Flags, Flags]:
    weekly = [bool(pattern and pattern.kinds_of_day.any()) for pattern in patterns]
    return np.array([pattern is not None for pattern in patterns]), np.array(weekly)


def _cycle(grid: Grid) -> Floats:
    next_place = (grid.places.max() + 1 / grid.rows_a_day) % 7
    return np.array([grid.rows_a_day, grid.first_bin, next_place, not grid.knows_weekdays])


def _placed_by_search(preprocessor: Preprocessor, rows: Floats) -> Floats:
    """A run without times finds its place in the calendar, as a served stream does."""
    expectation, places = preprocessor.expectation, np.full(len(rows), np.nan)
    rows, search = expectation.curved(rows) - expectation.centres, Search(preprocessor.calendar, expectation.scales)
    schema, positions = Schema(preprocessor.calendar.sections), np.arange(len(rows), dtype=np.float64)
    at = schema.at["calendar"], schema.at["calendar.scores"]
    calendar.locate(rows, places, positions, schema.blank()[None], at, Segments.whole(len(rows)), search)
    means, spreads = calendar.tables_at(preprocessor.calendar, places)
    return expectation.centres + (rows - means) / spreads
