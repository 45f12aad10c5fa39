"""Three correlated, autocorrelated sensors, and comparison with the offline pass."""

import msgspec
import numpy as np

from benchmarks.support.synthetic import autoregressive
from diffusum import Detector

FEATURES = ("flow", "pressure", "temp")
_MIXING = np.array([[1, 0.6, 0], [0, 0.8, 0.3], [0, 0, 0.95]])


def plant(seed, rows):
    return 0.87 * autoregressive(np.random.default_rng(seed), rows, 3, 0.5) @ _MIXING + [10, 20, 30]


def eventful(seed, rows=400):
    """With a step in flow from a quarter to half way, and scattered missing values."""
    x = plant(seed, rows)
    x[rows // 4 : rows // 2, 0] += 4
    x[np.random.default_rng(seed).random(x.shape) < 0.01] = np.nan
    return x


def named(x):
    import pandas

    return pandas.DataFrame(x, columns=FEATURES)


def listed(x):
    return np.where(np.isnan(x), None, x).tolist()


def decisions(events):
    """What must not depend on the way the rows came."""
    keys = ("type", "index", "onset", "statistic", "threshold", "change", "features")
    return [{key: event[key] for key in keys} for event in msgspec.to_builtins(events)]


def offline(folder, x, **options):
    return decisions(Detector.load(folder, **options).update_many(x))


def as_released(event):
    """Without the fields that events have gained since format 1."""
    features = [{key: feature[key] for key in ("name", "direction", "share")} for feature in event["features"]]
    return {
        key: event[key]
        for key in event.keys() - {"onset_time", "summary", "url", "severity", "labels", "watch", "feature"}
    } | {"features": features}
