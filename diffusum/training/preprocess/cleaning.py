"""Finds what in the training rows is not normal: loggers' sentinel values, glitches, and past incidents.

A heavy tail thins out gradually, and glitches stand apart from it. For distances d₁ ≥ d₂ ≥ … from the middle,
each k · log(d_k / d_k+1) is about exponential with one mean, however heavy the tail. One that is far larger than
those that follow it is a gap, and all above it is left out. What comes back on a schedule is normal, and stays.
"""

import re
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from diffusum.core.arrays import Flags, Floats, Ints
from diffusum.preprocess.calendar import DAY_S
from diffusum.training.covariance import covariance, precision
from diffusum.training.samples import Samples, row_indices

ABSURD, GROSS, PLAIN = 1e4, 100.0, 4.5  # in standard deviations: the least that a glitch lies out
_NINES = re.compile(r"(9{3,}|9{2,}\.9+|9\.9+e\+\d+|3\.4\d*e\+38)")
_LIMITS = {2.0**bits + edge for bits in (15, 16, 31, 32, 63, 64) for edge in (-1, 0)} | {1e30, 1e37, 1e38, 1e99}
_MOST_GLITCHES, _LONGEST_INCIDENTS = 0.03, 0.1  # as shares of the rows
_CHANCE = 0.003  # of a gap being found in a clean column
_MOST_INCIDENTS = 6  # in one column; more than this are its normal behaviour
_BANDS = (2.0, 3.0, 4.0)
_SPANS = (16, 48, 128)
_INCIDENT, _STANDS_APART = 6.0, 1.3
_FEWEST_CYCLES, _MOST_CYCLES, _ON_TIME = 3, 0.6, 0.03


class Stretch(NamedTuple):
    start: int
    stop: int
    feature: int


def sentinels(values: Floats) -> list[float]:
    """Numbers such as −9999 and 4294967295, where they lie far from all the rest."""
    values, found = values[~np.isnan(values)], list[float]()
    for end in (np.max, np.min, np.max, np.min):
        value = float(end(values))
        rest = values[values != value]
        if len(rest) >= 10 and (abs(value) in _LIMITS or _NINES.fullmatch(f"{abs(value):.15g}")):
            low, high = np.quantile(rest, [0.02, 0.98])
            if max(value - high, low - value) > max(3 * (high - low), 0.01 * abs(value)):
                values, found = rest, [*found, value]
    return found


def stretches(flagged: Flags, feature: int) -> list[Stretch]:
    edges = np.flatnonzero(np.diff(flagged, prepend=False, append=False)).reshape(-1, 2)
    return [Stretch(start, stop, feature) for start, stop in edges.tolist()]


def glitches(samples: Samples, features: Ints, least: float) -> list[Stretch]:
    found = []
    for j in features.tolist():
        level = _scores(samples, samples.rows[:, j])
        flagged = _apart(np.abs(level), least)
        if least < GROSS:  # a glitch may hide in the range of a column that wanders or has modes
            local = _scores(samples, level - ndimage.median_filter(level, 7), smooth_only=True)
            flagged |= _apart(np.abs(np.where(flagged, 0, local)), 2 * least)
        found += _unscheduled(stretches(flagged, j), samples.times)
    return found


def incidents(samples: Samples, features: Ints) -> list[Stretch]:
    """Where an average stood far out: of a feature, of what the others don't explain of it, or of its steps."""
    level = np.array([_scores(samples, samples.rows[:, j]).clip(-PLAIN, PLAIN) for j in features]).T
    if not level.size:
        return []
    given_others = level @ precision(covariance(level, 1e-3))
    found = []
    for position, j in enumerate(features.tolist()):
        flagged, own = np.zeros(len(level), bool), level[:, position]
        for series in (own, given_others[:, position], np.abs(np.diff(own, prepend=own[0]))):
            if own.any() and not flagged.any():
                flagged = _excursions(np.where(np.isnan(samples.rows[:, j]), np.median(series), series))
        # One that has only just begun when the rows end has not yet shown that it passes, or that it is far out.
        seen = [one for one in stretches(flagged, j) if one.stop < len(own) or one.stop - one.start >= _SPANS[0]]
        found += _unscheduled(seen, samples.times)
    # What the others don't explain moves in every feature at once. Those that moved themselves come first.
    return sorted(found, key=lambda one: -abs(level[one.start : one.stop, features == one.feature].mean()))


def stuck(samples: Samples, features: Ints) -> list[Stretch]:
    """Where a value that hardly ever repeats itself stood still. At its lowest or highest it may only be at rest."""
    found = []
    for j in features.tolist():
        values = samples.rows[:, j]
        repeats = np.r_[False, values[1:] == values[:-1]]
        if repeats.mean() <= _LONGEST_INCIDENTS:
            long = [one for one in stretches(repeats, j) if one.stop - one.start >= _SPANS[0]]
            long = [one for one in long if np.nanmin(values) < values[one.start] < np.nanmax(values)]
            found += _unscheduled(long, samples.times) if len(long) <= _MOST_INCIDENTS else []
    return found


def _scores(samples: Samples, values: Floats, smooth_only: bool = False) -> Floats:
    """Distances from each source's middle, in robust standard deviations. 0 where nearly all values are one."""
    scores, rng = np.zeros(len(values)), np.random.default_rng(0)
    for runs in samples.by_source().values():
        rows = row_indices(runs)
        rows = rows[~np.isnan(values[rows])]
        own = values[rows].clip(-1e150, 1e150)
        low, middle, high = np.quantile(own, [0.04, 0.5, 0.96]) if len(own) else (0, 0, 0)
        if high > low:
            bulk = np.unique(own[(own >= low) & (own <= high)])
            # Values on a coarse grid have gaps that mean nothing.
            grid = np.median(np.diff(bulk)) if len(bulk) > 1 else 0.0
            if not (smooth_only and len(bulk) < len(own) / 10):
                scores[rows] = (own - middle + grid * rng.uniform(-0.5, 0.5, len(own))) / max((high - low) / 3.5, grid)
    return scores


def _apart(distances: Floats, least: float) -> Flags:
    most, after = max(int(_MOST_GLITCHES * len(distances)), 1), max(len(distances) // 50, 20)
    top = np.sort(distances)[::-1][: most + after + 1]
    if top[0] <= least or len(top) <= most + after or top[-1] <= 0:
        return np.zeros(len(distances), bool)
    k = np.arange(1, len(top))
    spacings = k * np.log(top[:-1] / top[1:])
    sums, k = np.cumsum(spacings), k[:most]
    usual = (sums[after : after + most] - sums[:most]) / after
    gaps = np.flatnonzero((spacings[:most] > usual * np.log(k * (k + 1) / _CHANCE)) & (top[:most] > least))
    cut = top[gaps[-1]] if len(gaps) else np.inf
    if least < GROSS and _has_a_second_tail(distances * PLAIN / least, most):
        cut = min(cut, least * _BANDS[-1] / PLAIN)
    return np.asarray(distances >= cut)


def _has_a_second_tail(distances: Floats, most: int) -> bool:
    """Glitches of all sizes leave no gap. They are still far more than the power law through the nearer rows gives."""
    near, middle, far = np.histogram(distances, [*_BANDS, np.inf])[0]
    powers = np.linspace(0.5, 20, 200)[:, None]
    shares = -np.diff(np.array([*_BANDS, np.inf]) ** -powers)
    fitted = shares[np.abs(shares[:, 1] / shares[:, 0] - (middle + 2 * np.sqrt(middle + 1)) / max(near, 1)).argmin()]
    expected = near * fitted[2] / fitted[0]
    return bool(expected * 2 + 5 * np.sqrt(expected + 1) < far <= most)


def _excursions(series: Floats) -> Flags:
    flagged, centred = np.zeros(len(series), bool), series - np.median(series)
    limit = 2 * np.quantile(np.abs(centred), 0.95)  # so that no single row makes an incident
    centred = centred.clip(-limit, limit)
    for span in (span for span in _SPANS if 25 * span <= len(series)):
        average = ndimage.uniform_filter1d(np.where(flagged, 0, centred), span, mode="constant")
        low, middle, high = np.quantile(average[:: max(span // 4, 1)], [0.16, 0.5, 0.84])
        if high <= low:
            continue
        scores = np.abs(average - middle) / (high - low) * 2
        raised = stretches(scores > _INCIDENT / 2, 0) if scores.max() > _INCIDENT else []
        peaks = sorted(((scores[one.start : one.stop].max(), one) for one in raised), reverse=True)
        heights = np.array([*(height for height, _ in peaks), _INCIDENT / 2])
        apart = np.flatnonzero((heights[:-1] > _INCIDENT) & (heights[:-1] > _STANDS_APART * heights[1:]))
        for _, one in peaks[: apart[-1] + 1 if len(apart) else 0]:
            near = slice(max(one.start - span, 0), one.stop + span)
            flagged[near] |= _core(centred[near] - middle, float(np.mean(average[one.start : one.stop] - middle)))
    count = len(stretches(flagged, 0))
    allowed = _LONGEST_INCIDENTS if count < _FEWEST_CYCLES else _MOST_GLITCHES
    return flagged if flagged.mean() <= allowed and count <= _MOST_INCIDENTS else np.zeros(len(series), bool)


def _core(values: Floats, size: float) -> Flags:
    """The stretch in which the values are nearer to `size` than to 0."""
    sums = np.r_[0, np.cumsum(values / size - 0.5)]
    stop = int((sums - np.minimum.accumulate(sums)).argmax())
    return np.isin(np.arange(len(values)), np.arange(sums[: stop + 1].argmin(), stop))


def _unscheduled(found: list[Stretch], times: Floats) -> list[Stretch]:
    """Those that don't come back at one time of day, or after one count of rows, in most of the cycles."""
    starts = np.array([one.start for one in found], int)
    if len(starts) < _FEWEST_CYCLES:
        return found
    scheduled = np.zeros(len(starts), bool)
    steps = np.diff(starts)
    usual = np.quantile(steps, 0.6, method="lower")
    period = steps[np.abs(steps - usual) <= _ON_TIME * usual].mean()
    for moments, cycle, every in ((times[starts], DAY_S, times), (starts * 1.0, period, np.arange(len(times)))):
        cycles = len(np.unique(every[~np.isnan(every)] // cycle))
        if cycles < _FEWEST_CYCLES or 2 * _ON_TIME * len(starts) > _MOST_CYCLES * cycles / 2:
            continue  # so many would meet by chance
        phases = np.sort(moments / cycle % 1)
        around = np.r_[phases - 1, phases, phases + 1]
        earlier, later = (around.searchsorted(moments / cycle % 1 + side * _ON_TIME) for side in (-1, 1))
        scheduled |= later - earlier >= max(_MOST_CYCLES * cycles, _FEWEST_CYCLES)
    return [one for one, stays in zip(found, scheduled, strict=True) if not stays]
