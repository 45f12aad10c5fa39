"""Rows in time order, in runs that no lag reaches across, and their blocked folds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Flags, Floats, Ints
from diffusum.preprocess import gaps

FOLDS = 5
_WINSOR_RANGES = 2.0


class Run(NamedTuple):
    rows: Floats
    times: Floats
    source: str | None = None


@dataclass(frozen=True)
class Samples:
    rows: Floats  # [n, d], NaN where a value is missing
    bounds: Ints  # [runs + 1]
    times: Floats  # [n] seconds since 1970, or NaN
    sources: Sequence[str | None]  # [runs]

    @classmethod
    def of(cls, runs: Sequence[Run]) -> "Samples":
        rows = np.ascontiguousarray(runs[0].rows) if len(runs) == 1 else np.concatenate([run.rows for run in runs])
        times, runs = np.concatenate([run.times for run in runs]), [run for run in runs if len(run.rows)]
        return cls(rows, np.cumsum([0, *(len(run.rows) for run in runs)]), times, [run.source for run in runs])

    def __len__(self) -> int:
        return len(self.rows)

    def runs(self, within: slice | None = None) -> Iterator[slice]:
        bounds = self.bounds.clip(within.start, within.stop) if within else self.bounds
        return (slice(start, stop) for start, stop in pairwise(bounds.tolist()) if stop > start)

    def each_run(self) -> Iterator[Run]:
        for run, source in zip(self.runs(), self.sources, strict=True):
            yield Run(self.rows[run], self.times[run], source)

    def by_source(self) -> dict[str | None, list[slice]]:
        found: dict[str | None, list[slice]] = {}
        for run, source in zip(self.runs(), self.sources, strict=True):
            found.setdefault(source, []).append(run)
        return found

    def unbroken(self, spacing_s: float) -> "Samples":
        """Without its empty rows, and cut into further runs at those and at gaps in time."""
        kept = ~np.isnan(self.rows).all(1)
        begins = np.concatenate([gaps.in_one_run(self.times[run], spacing_s).breaks for run in self.runs()])
        begins[self.bounds[:-1]] = True
        begins = (begins | ~np.roll(kept, 1))[kept]
        if kept.all() and begins.sum() == len(self.sources):
            return self
        runs = np.searchsorted(self.bounds, np.flatnonzero(kept)[begins], "right") - 1
        bounds = np.r_[np.flatnonzero(begins), len(begins)]
        return Samples(self.rows[kept], bounds, self.times[kept], [self.sources[run] for run in runs])

    def ages(self) -> Ints:
        """Each row's position in its run."""
        return np.arange(len(self)) - np.repeat(self.bounds[:-1], np.diff(self.bounds))


def row_count(runs: Sequence[slice]) -> int:
    return sum(run.stop - run.start for run in runs)


def row_indices(runs: Sequence[slice]) -> Ints:
    return np.concatenate([np.arange(run.start, run.stop) for run in runs])


def folds(rows: int) -> list[slice]:
    """Consecutive blocks, never shuffled: a shuffled row's neighbours would give it away."""
    return [slice(start, stop) for start, stop in pairwise(np.linspace(0, rows, FOLDS + 1).astype(int).tolist())]


def outside(fold: slice, rows: int) -> Flags:
    mask = np.ones(rows, dtype=bool)
    mask[fold] = False
    return mask


def winsorised(x: Floats) -> Floats:
    """Pull in values far beyond the bulk of their column, so that one glitch can't set a variance."""
    low, high = np.nanquantile(x, [0.02, 0.98], axis=0)
    reach = np.where(high > low, _WINSOR_RANGES * (high - low), np.inf)
    clipped: Floats = x.clip(low - reach, high + reach)
    return clipped
