"""Finds excursions that came at one time of the day, week or month, three times or more and in most such periods."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from diffusum.bundle.manifest import Job
from diffusum.core.arrays import Flags, Floats
from diffusum.core.clock import Clock
from diffusum.preprocess.calendar import DAY_S
from diffusum.preprocess.jobs import DAY, LENGTHS_S, MONTH, MONTH_END, PERIODS, WEEK, Jobs, is_due, seconds_into
from diffusum.training.samples import Samples

_FEWEST_RUNS, _MOST_PERIODS = 3, 0.7
_FAR_OUT = 4.5  # in robust standard deviations
_CHANCE = 0.005
_SLACK_S, _LONGEST_S, _MOST_EXCURSIONS = 900.0, 2 * DAY_S, 2000
_MARGIN = 0.25  # of a job's range of values
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")

Window = tuple[int, float, float]  # a period, a start and a length


def fit_jobs(samples: Samples, residuals: Floats, left_out: Flags, clock: Clock, spacing_s: float) -> Jobs:
    timed = ~np.isnan(samples.times)
    if not spacing_s or not timed.any() or np.ptp(samples.times[timed]) < (_FEWEST_RUNS - 1) * DAY_S:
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


def _windows(far: Floats, seconds: Floats, spacing_s: float) -> Iterator[Window]:
    """From the times `far` at which a feature was far out."""
    slack = max(_SLACK_S, spacing_s)
    begins, ends = np.diff(far, prepend=-np.inf) > 2 * slack, np.diff(far, append=np.inf) > 2 * slack
    starts, lengths = far[begins], far[ends] - far[begins]
    for period in PERIODS if len(starts) <= _MOST_EXCURSIONS else ():
        while (short := lengths <= min(_LONGEST_S, LENGTHS_S[period] / 3)).sum() >= _FEWEST_RUNS:
            window, runs = _commonest(period, starts[short], lengths[short], slack)
            if not _is_scheduled(window, starts[short], runs, seconds, slack):
                break
            yield window
            kept = ~is_due(*window, starts)
            kept[np.flatnonzero(short)[runs]] = False
            starts, lengths = starts[kept], lengths[kept]


def _commonest(period: int, starts: Floats, lengths: Floats, slack: float) -> tuple[Window, Flags]:
    """The window in which most excursions begin, and which those are."""
    if period in (DAY, WEEK):
        into, half = seconds_into(period, starts), LENGTHS_S[period] / 2
        later = (into - into[:, None] + half) % (2 * half) - half
    else:  # moved by half a day, so that a job at midnight doesn't fall now in one month and now in the next
        shift = DAY_S / (2 if period == MONTH else -2)
        into = seconds_into(period, starts + shift) - shift
        later = into - into[:, None]
    anchor = (np.abs(later) <= slack).sum(1).argmax()
    runs = np.abs(later[anchor]) <= slack
    first, last = later[anchor, runs].min(), (later[anchor] + lengths)[runs].max()
    return (period, float(into[anchor] + first - slack), float(last - first + 2 * slack + 1)), runs


def _is_scheduled(window: Window, starts: Floats, runs: Flags, seconds: Floats, slack: float) -> bool:
    period, start, _ = window
    chances = 1 + np.count_nonzero(np.diff(np.unique(seconds[is_due(*window, seconds)])) > LENGTHS_S[period] / 2)
    count = len(np.unique(np.rint((starts[runs] - starts[runs][0]) / LENGTHS_S[period])))
    if period == DAY:
        rivals, share = len(starts) - count + 1, 2 * slack / DAY_S
    else:  # other excursions at that time of day make a match likelier
        rivals, share = int(((starts - start) % DAY_S <= 3 * slack).sum()) - count + 1, DAY_S / LENGTHS_S[period]
    by_chance = max(rivals, 1) * stats.binom.sf(count - 2, chances - 1, min(max(rivals, 1) / chances * share, 1))
    return bool(count >= max(_FEWEST_RUNS, _MOST_PERIODS * chances) and by_chance <= _CHANCE)


def described_jobs(jobs: Jobs, names: Sequence[str]) -> list[Job]:
    found: dict[str, list[str]] = {}
    for j, period, start, length in zip(*(part.tolist() for part in jobs[:4]), strict=True):
        day, second = divmod(int(start + length / 2), int(DAY_S))
        period = period if period < MONTH else MONTH if day >= 0 else MONTH_END
        days = {
            DAY: "each day",
            WEEK: f"each {_WEEKDAYS[day % 7]}",
            MONTH: f"on day {day + 1} of each month",
            MONTH_END: "on the last day of each month" if day >= -1 else f"{-day} days before each month ends",
        }
        found.setdefault(f"{days[period]} around {second // 3600:02}:{second // 60 % 60:02}", []).append(names[j])
    return [Job(list(dict.fromkeys(columns)), when) for when, columns in found.items()]
