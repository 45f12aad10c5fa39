"""Whether rows follow the time of day."""

import numpy as np

from diffusum.arrays import Flags, Floats, Ints
from diffusum.baselines.signals import HOURS
from diffusum.training.samples import Samples, winsorised

_FEWEST_DAYS = 4
_EXPLAINED = 0.4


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
