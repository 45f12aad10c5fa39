"""Fits a feature's mean and spread through the day and the week, and keeps what helps on held-out days.

A table of means by time of day is smoothed by dropping its higher harmonics; held-out days say how many to keep.
So a gentle swing takes a few, and a nightly job takes them all. Each kind of day then adds a table of its own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, stats

from diffusum.core.arrays import Flags, Floats, Ints
from diffusum.preprocess.expectation import logarithm
from diffusum.training.samples import FOLDS

_FEWEST_DAYS, _TWO_WEEKS = 4, 14
_MOST_BINS = 1440
_CHANCE = 0.002
# A feature that has one value this often is at rest then. Its spread at such hours is no measure of a move.
_RESTING, _LEAST_SPREAD_AT_REST = 0.1, 0.5
_MOST_OFF_SCHEDULE = 0.1
# In nats a row. A day that gains more than the second counts for no more, or a weekend would pass for an outlier.
_LEAST_GAIN, _CLEAR_GAIN = 0.02, 0.3
_SAME_DAYS, _WEEKEND, _EACH_DAY = np.zeros(7, np.int64), np.arange(7) // 5, np.arange(7)


@dataclass(frozen=True)
class Grid:
    places: Floats
    """[n] in days from a Monday's midnight."""
    rows_a_day: float
    knows_weekdays: bool

    @cached_property
    def bins(self) -> int:
        return int(np.clip(round(self.rows_a_day), 1, _MOST_BINS))

    @cached_property
    def first_bin(self) -> float:
        return float(np.angle(np.exp(2j * np.pi * self.places * self.bins).mean()) / 2 / np.pi + 1e-6) % 1

    @cached_property
    def days(self) -> Ints:
        return np.floor(self.places + 1e-9).astype(np.int64)

    @cached_property
    def day_count(self) -> int:
        return len(np.unique(self.days))

    @cached_property
    def cells(self) -> Ints:
        """Each row's place in a table [folds, 7, bins]. A fold is whole weeks, where there are two."""
        since = self.days - self.days.min()
        fold = (since // 7 if self.day_count >= _TWO_WEEKS else since) % FOLDS
        at = np.rint((self.places - self.days) * self.bins - self.first_bin).astype(np.int64) % self.bins
        return np.asarray((fold * 7 + self.days % 7) * self.bins + at)


class Pattern(NamedTuple):
    means: Floats
    """[7, bins]"""
    spreads: Floats
    centre: float
    floor: float
    """Above 0 if the pattern is that of the logarithm."""
    kinds_of_day: Ints
    residuals: Floats
    """[n] held out, and about the centre."""
    cost: float
    """Held-out nats a row, up to a constant."""


def fit_pattern(values: Floats, grid: Grid, may_curve: bool) -> Pattern | None:
    present = ~np.isnan(values)
    if not present.all():
        grid = Grid(grid.places[present], grid.rows_a_day, grid.knows_weekdays) if present.any() else grid
    if present.sum() < 50 or grid.day_count < _FEWEST_DAYS or not np.ptp(values[present]):
        return None
    moved = values[present] != np.median(values[present])
    if len(np.unique(grid.days[moved])) < max(_FEWEST_DAYS, grid.day_count / 8):  # a spare pump has no hours
        return None
    best = _fit(values[present], grid, 0.0)
    if best and len(states := np.unique(values[present])) == 2:
        best = _as_schedule(best, values[present], states, grid)
    elif best and may_curve and (floor := float(values[present].min()) / 2) > 0:
        curved = _fit(values[present], grid, floor)
        best = curved if curved and curved.cost < best.cost - _LEAST_GAIN / 10 else best
    if best is None:
        return None
    residuals = np.full(len(values), np.nan)
    residuals[present] = best.residuals
    return best._replace(residuals=residuals)


def _as_schedule(pattern: Pattern, values: Floats, states: Floats, grid: Grid) -> Pattern | None:
    """A switch is expected on or off, never between. So it has a pattern only if it nearly always keeps to one."""
    tables = np.where(_tables(values, grid, pattern.kinds_of_day) > states.mean(), states[1], states[0])
    misses = values - _held_out(tables, grid)
    if np.mean(misses != 0) > _MOST_OFF_SCHEDULE or not np.ptp(tables[-1]):
        return None
    return pattern._replace(means=tables[-1], spreads=np.ones_like(tables[-1]), centre=0.0, residuals=misses)


def fit_spread(residuals: Floats, grid: Grid, kinds_of_day: Ints) -> Floats | None:
    """Tables [folds + 1, 7, bins] about 1. The root of a size is smoothed, which no single row can sway."""
    sizes = np.abs(residuals) / np.abs(residuals).mean()
    roots = _tables(np.sqrt(sizes), grid, kinds_of_day)
    spreads = np.maximum(roots, 0.7 * max(np.quantile(roots[-1], 0.05), 0.1 * roots[-1].mean())) ** 2
    spreads /= spreads[-1].mean()
    own = _held_out(spreads, grid)
    costs = np.log(own * np.mean(sizes / own)) + sizes / own / np.mean(sizes / own)
    return spreads if _helps(sizes - costs, grid) else None


def _fit(raw: Floats, grid: Grid, floor: float) -> Pattern | None:
    values = logarithm(raw, floor) if floor else raw
    centre = float(values.mean())
    values, unit = (values - centre) / np.ptp(values), float(np.ptp(values))
    means, kinds_of_day, found = np.zeros((FOLDS + 1, 7, grid.bins)), _SAME_DAYS, False
    for kinds in _candidates(values, grid):
        if kinds.any() and not found and grid.day_count < _TWO_WEEKS:
            break  # in one week, two low days may be chance
        tables = _tables(values, grid, kinds)
        before, after = ((values - _held_out(table, grid)) ** 2 for table in (means, tables))
        if _helps((before - after) / (2 * after.mean() + 1e-30), grid):
            means, kinds_of_day, found = tables, kinds, True
    residuals = values - _held_out(means, grid)
    spreads = fit_spread(residuals, grid, kinds_of_day) if np.abs(residuals).mean() > 1e-9 else None
    if spreads is None and not found:
        return None
    spreads = np.ones_like(means) if spreads is None else spreads
    if np.unique(raw, return_counts=True)[1].max() > _RESTING * len(raw):
        spreads = spreads.clip(_LEAST_SPREAD_AT_REST)
    own = _held_out(spreads, grid)
    residuals *= unit / own
    cost = np.log(np.abs(residuals).mean() + 1e-300) + np.log(own).mean() + (np.log(raw).mean() if floor else 0)
    return Pattern(unit * means[-1], spreads[-1], centre, floor, kinds_of_day, centre + residuals, float(cost))


def _candidates(values: Floats, grid: Grid) -> list[Ints]:
    """Ways to sort the weekdays into kinds, the simplest first."""
    found = [_SAME_DAYS, *([_WEEKEND] if grid.knows_weekdays else [])]
    if grid.day_count >= _TWO_WEEKS:
        counts = np.bincount(grid.days % 7, minlength=7)
        means = np.bincount(grid.days % 7, values, 7) / counts.clip(1)
        ordered = np.sort(means)
        upper = means > ordered[np.diff(ordered).argmax()]
        found += [(upper != (upper.sum() > 3)).astype(np.int64), _EACH_DAY]
    return found


def _helps(gains: Floats, grid: Grid) -> bool:
    """Whether the days' mean gains are more than chance, and enough to matter."""
    if not gains.mean() > _LEAST_GAIN:
        return False
    days = np.unique(grid.days, return_inverse=True)[1]
    daily = np.tanh(np.bincount(days, gains) / np.bincount(days) / _CLEAR_GAIN)
    return bool(daily.mean() * np.sqrt(len(daily)) > stats.t.isf(_CHANCE, len(daily) - 1) * daily.std(ddof=1))


def _held_out(tables: Floats, grid: Grid) -> Floats:
    return np.asarray(tables.reshape(-1)[grid.cells])


def _tables(values: Floats, grid: Grid, kinds_of_day: Ints) -> Floats:
    """[folds + 1, 7, bins]: each without its fold, and the last from all rows."""
    sums = np.bincount(grid.cells, values, FOLDS * 7 * grid.bins).reshape(FOLDS, 7, -1)
    counts = np.bincount(grid.cells, minlength=sums.size).reshape(sums.shape)
    common = own = np.zeros((FOLDS + 1, 7, grid.bins))
    for _ in range(1 + kinds_of_day.any()):
        common = _smoothed(sums, counts, own, _SAME_DAYS)
        own = _smoothed(sums, counts, common, kinds_of_day) if kinds_of_day.any() else own
    return common + own


def _smoothed(sums: Any, counts: Ints, explained: Floats, kinds_of_day: Ints) -> Floats:
    """A table for each kind of day, of what `explained` leaves."""
    members: Flags = kinds_of_day == np.arange(kinds_of_day.max() + 1)[:, None]
    others, other_counts = (np.r_[part.sum(0) - part, part.sum(0)[None]] for part in (sums, counts))
    fitted = fft.rfft(_means(members @ (others - other_counts * explained), members @ other_counts))
    tested = fft.rfft(_means(members @ (sums - counts * explained[:-1]), members @ counts))
    weights = (members @ counts).sum(2, keepdims=True)
    gains = (weights * (2 * (fitted[:-1] * tested.conj()).real - np.abs(fitted[:-1]) ** 2)).sum((0, 1))
    fitted[..., 1 + int(np.r_[0, np.cumsum(gains[1:])].argmax()) :] = 0
    return np.asarray(fft.irfft(fitted, sums.shape[2])[:, kinds_of_day])


def _means(sums: Floats, counts: Ints) -> Floats:
    """A bin without rows lies between its neighbours."""
    means, bins = sums / counts.clip(1), np.arange(sums.shape[-1])
    for at in map(tuple, np.argwhere(counts.any(-1) & ~counts.all(-1))):
        means[at] = np.interp(bins, bins[counts[at] > 0], means[at][counts[at] > 0], period=len(bins))
    return np.asarray(means)
