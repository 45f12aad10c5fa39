"""How the training rows were reported: at what interval, and with how many decimals."""

import numpy as np

from diffusum.core.arrays import Floats
from diffusum.preprocess.rounding import FEWEST_DECIMALS, Rounding, most_decimals
from diffusum.preprocess.sampling import Sampling
from diffusum.preprocess.transforms import PLAIN, Transforms
from diffusum.training.samples import Samples

_LEAST_JITTER, _MOST_JITTER = 0.15, 0.6
_FEWEST_VALUES, _MOST_ROWS = 20, 2000
_DIGITS = 8  # of a standard deviation, beyond which rounding is not followed
_COARSEST = 3.5  # in standard deviations; a column that flips between two rounder values has failed


def fit_sampling(samples: Samples, spacing_s: float) -> Sampling:
    """Rows that came at any interval have taught the model all of them."""
    steps = np.concatenate([np.diff(samples.times[run]) for run in samples.runs()])
    steps = steps[~np.isnan(steps)]
    if (
        not spacing_s
        or not len(steps)
        or (jitter := 1.2 * np.quantile(np.abs(steps / spacing_s - 1), 0.9)) > _MOST_JITTER
    ):
        return Sampling.none()
    return Sampling(spacing_s * (1 + max(jitter, _LEAST_JITTER) * np.array([-1.0, 0, 1])))


def fit_rounding(rows: Floats, transforms: Transforms, width: int) -> Rounding:
    """Of the plain numbers. A setting that has few values may well keep to the round ones."""
    found = []
    for j in transforms.columns[:width][transforms.kinds[:width] == PLAIN].tolist():
        values = rows[~np.isnan(rows[:, j]), j].clip(-1e150, 1e150)
        some = np.unique(values[:: max(len(values) // _MOST_ROWS, 1)])
        if len(some) > _FEWEST_VALUES:
            spread = max(float(values.std()), 1e-300)
            decimals = min(most_decimals(some), max(_DIGITS - int(np.log10(spread)), FEWEST_DECIMALS))
            found.append((j, decimals, _COARSEST * spread))
    return Rounding(*map(np.array, zip(*found, strict=True))) if found else Rounding.none()
