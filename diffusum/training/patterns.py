"""Whether rows follow the time of day, or repeat themselves after some count of rows."""

import numpy as np
from scipy import fft

from diffusum.arrays import Flags, Floats, Ints
from diffusum.baselines.signals import HOURS
from diffusum.training.samples import Samples, winsorised

_FEWEST_DAYS = 4
_EXPLAINED = 0.4
_REPEATS = 0.4


def follows_the_day(samples: Samples) -> Flags:
    """The features in which, for most sources, the hours of odd days foretell much of the even days' variance."""
    explained = []
    for runs in samples.by_source().values():
        rows, times = (np.concatenate([values[run] for run in runs]) for values in (samples.rows, samples.times))
        timed = ~np.isnan(times)
        hours = (times[timed] // 3600).astype(np.int64)
        if len(np.unique(hours // HOURS)) >= _FEWEST_DAYS and len(np.unique(hours % HOURS)) > 1:
            explained.append(_explained(rows[timed], hours % HOURS, hours // HOURS % 2 == 1))
    return np.median(explained, axis=0) > _EXPLAINED if explained else np.zeros(samples.rows.shape[1], dtype=bool)


def _explained(rows: Floats, hours: Ints, odd: Flags) -> Floats:
    shares = np.zeros(rows.shape[1])
    for j, column in enumerate(rows.T):
        seen = ~np.isnan(column)
        if (seen & odd).any() and (seen & ~odd).any():
            values = winsorised(column[seen] - np.median(column[seen]))
            values = (values - values.mean()) / (np.abs(values).max() or 1)
            fitted, at = odd[seen], hours[seen]
            pattern = np.bincount(at[fitted], values[fitted], HOURS) / np.bincount(at[fitted], minlength=HOURS).clip(1)
            total = np.sum(values[~fitted] ** 2)
            shares[j] = total and 1 - np.sum((values[~fitted] - pattern[at[~fitted]]) ** 2) / total
    return shares


def follows_a_cycle(samples: Samples) -> Flags:
    """Where there are no times: the features of the longest run that repeat with a period long enough to be a day."""
    run = max(samples.each_run(), key=lambda run: len(run.rows))
    if not np.isnan(run.times).all():
        return np.zeros(run.rows.shape[1], dtype=bool)
    centred = np.nan_to_num(run.rows - np.nanmedian(samples.rows, axis=0))
    level = winsorised(centred)
    return periods_of(level / np.abs(level).max(0).clip(1e-300)) >= HOURS


def periods_of(level: Floats) -> Floats:
    """For each column, the lag at which it repeats itself twice over after having turned, or 0."""
    rows = len(level)
    periods = np.zeros(level.shape[1])
    for j, column in enumerate(level.T):
        covariances = fft.irfft(np.abs(fft.rfft(column - column.mean(), fft.next_fast_len(2 * rows))) ** 2)[: rows // 2]
        rho = covariances / (covariances[0] + 1e-30)
        turned = int((rho < 0).argmax())
        if 2 < turned < rows // 4:
            period = turned + int(rho[turned : rows // 4].argmax())
            if rho[period] > _REPEATS and rho[2 * period] > _REPEATS / 2:
                periods[j] = period
    return periods
