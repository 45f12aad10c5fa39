"""Finds excursions that came at one time of the week or the month, three times or more and in most such periods."""

from collections.abc import Iterator, Sequence

import numpy as np

from diffusum.bundle.manifest import Job
from diffusum.core.arrays import Flags, Floats
from diffusum.core.clock import Clock
from diffusum.preprocess.calendar import DAY_S
from diffusum.preprocess.jobs import MONTH, MONTH_END, PERIODS, WEEK, Jobs, is_due, seconds_into
from diffusum.training.samples import Samples

_FEWEST_RUNS, _MOST_PERIODS = 3, 0.7
_FAR_OUT = 4.5  # in robust standard deviations
_CHANCE = 1e-3
_SLACK_S, _LONGEST_S, _MOST_EXCURSIONS = 900.0, 2 * DAY_S, 2000
_MARGIN = 0.25  # of a job's range of values
_LENGTHS_S = {WEEK: 7 * DAY_S, MONTH: 30 * DAY_S, MONTH_END: 30 * DAY_S}
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def fit_jobs(samples: Samples, residuals: Floats, left_out: Flags, clock: Clock, spacing_s: float) -> Jobs:
    timed = ~np.isnan(samples.times)
    if not spacing_s or not timed.any() or np.ptp(samples.times[timed]) < (_FEWEST_RUNS - 1) * _LENGTHS_S[WEEK]:
        return Jobs.none()
    seconds, found = clock.on_the_wall(samples.times[timed]), []
    for j in range(residuals.shape[1]):
        values, far = samples.rows[timed, j], left_out[timed, j] | _far_out(residuals[timed, j])
        for period, start, length in _windows(np.unique(seconds[far]), seconds, spacing_s):
            low, high = np.quantile(values[is_due(period, start, length, seconds) & ~np.isnan(values)], [0, 1])
            usual = np.nanmedian(values)
            found.append(
                (j, period, start, length, low - _MARGIN * abs(usual - low), high + _MARGIN * abs(high - usual))
            )
    return Jobs(*map(np.array, zip(*found, strict=True))) if found else Jobs.none()


def _far_out(values: Floats) -> Flags:
    if np.isnan(values).all():
        return np.zeros(len(values), bool)
    low, middle, high = np.nanquantile(values, [0.1, 0.5, 0.9])
    return np.asarray(np.abs(values - middle) > _FAR_OUT * (high - low) / 2.56)


def _windows(far: Floats, seconds: Floats, spacing_s: float) -> Iterator[tuple[int, float, float]]:
    """(period, start, length) for the times `far` at which a feature was far out."""
    slack = max(_SLACK_S, spacing_s)
    begins, ends = np.diff(far, prepend=-np.inf) > 2 * slack, np.diff(far, append=np.inf) > 2 * slack
    starts, lengths = far[begins], far[ends] - far[begins]
    starts, lengths = starts[lengths <= _LONGEST_S], lengths[lengths <= _LONGEST_S]
    for period in PERIODS if len(starts) <= _MOST_EXCURSIONS else ():
        while len(starts) >= _FEWEST_RUNS:
            # Moved by half a day, a job at midnight doesn't fall now in one period and now in the next.
            numbers, into = seconds_into(period, starts + _shift(period))
            near = np.abs(into[:, None] - into) <= slack
            runs = near[near.sum(1).argmax()]
            first, last = (into[runs] - _shift(period)).min(), (into + lengths - _shift(period))[runs].max()
            window = period, first - slack, last - first + 2 * slack + spacing_s / 2
            due = np.unique(seconds[is_due(*window, seconds)])
            chances, count = 1 + np.count_nonzero(np.diff(due) > _LONGEST_S), len(np.unique(numbers[runs]))
            by_chance = min((len(starts) - count + 1) / chances * 2 * slack / _LENGTHS_S[period], 1)
            if count < max(_FEWEST_RUNS, _MOST_PERIODS * chances) or len(starts) * by_chance ** (count - 1) > _CHANCE:
                break
            yield window
            kept = ~(runs | is_due(*window, starts))
            starts, lengths = starts[kept], lengths[kept]


def _shift(period: int) -> float:
    return (-0.5 if period == MONTH_END else 0.5) * DAY_S


def described_jobs(jobs: Jobs, names: Sequence[str]) -> list[Job]:
    found: dict[str, list[str]] = {}
    for j, period, start, length in zip(*(part.tolist() for part in jobs[:4]), strict=True):
        day, second = divmod(int(start + length / 2), int(DAY_S))
        days = {
            WEEK: f"each {_WEEKDAYS[day % 7]}",
            MONTH: f"on day {day + 1} of each month",
            MONTH_END: "on the last day of each month" if day >= -1 else f"{-day} days before each month ends",
        }
        found.setdefault(f"{days[period]} around {second // 3600:02}:{second // 60 % 60:02}", []).append(names[j])
    return [Job(list(dict.fromkeys(columns)), when) for when, columns in found.items()]
