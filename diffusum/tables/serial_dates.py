"""Excel's serial dates: days since 1899-12-30, with the time of day as a fraction. 46083.5 is 2026-03-02 12:00."""

import numpy as np

from diffusum.core.arrays import Floats
from diffusum.tables import times

DAY_S = 86_400
LATEST = 2_958_466  # the year 10000
_ORIGIN = np.datetime64("1899-12-30")
_LIKELY = (32_874, 54_789)  # 1990 to 2050
# None is a round decimal of a day, as 3, 6 and 12 hours are: 0.125, 0.25 and 0.5 may as well be seconds.
_CLOCK_STEPS_S = (
    *(unit * count for unit in (1, 60) for count in (1, 2, 3, 4, 5, 6, 10, 15, 20, 30)),
    *(3600 * count for count in (1, 2, 4, 8)),
)
_ROUND_DECIMAL_S = 27  # a number of seconds is a finite decimal of a day only if this divides it


def are_in_range(values: Floats) -> bool:
    return bool(len(values) and _LIKELY[0] <= values.min() and values.max() < _LIKELY[1])


def step_s(values: Floats) -> float:
    """The usual step, gaps aside. It is a mean, since a file's five decimals round each time by up to 0.4 s."""
    steps = np.diff(np.unique(values[~np.isnan(values)])) * DAY_S
    return float(steps[steps <= 2.5 * np.median(steps)].mean()) if len(steps) else np.nan


def follow_a_clock(values: Floats, trained_step_s: float | None = None) -> bool:
    """Whether, as days, they step as a logger's clock does. Seconds and row numbers step by round decimals."""
    if not are_in_range(values) or len(np.unique(values)) < times.FEWEST_ROWS:
        return False
    steps = np.array([*_CLOCK_STEPS_S, trained_step_s or np.inf])
    # Dense values of any kind have some usual step, so they must lie on its grid as well.
    return any(_is_on_grid(values, step) for step in steps[np.abs(step_s(values) / steps - 1) < 0.03])


def _is_on_grid(values: Floats, step: float) -> bool:
    """Judged over ten steps at a time, which evens out rounding and jitter."""
    seconds = np.unique(values) * DAY_S
    apart = min(10, len(seconds) - 1)
    spans = (seconds[apart:] - seconds[:-apart]) / step
    return bool(np.mean(np.abs(spans - np.rint(spans)) <= 0.03 + 0.9 / step) > 0.8)


def are_whole_seconds(values: Floats) -> bool:
    """Uneven times of events, at full precision."""
    seconds = np.unique(values) * DAY_S
    whole = np.rint(seconds)
    is_exact = len(seconds) >= times.FEWEST_ROWS and np.abs(seconds - whole).max() < 0.01
    return bool(is_exact and (whole % _ROUND_DECIMAL_S).any() and not times.is_even(values))


def labels(values: Floats, step: float) -> list[str]:
    """As dates and times, to the second unless the `step` is shorter. Blank where a value is missing.

    >>> labels(np.array([46083.5, 46083.54167, np.nan]), 3600)
    ['2026-03-02 12:00:00', '2026-03-02 13:00:00', '']
    """
    missing, is_fine = np.isnan(values), step < 0.8
    ticks = np.rint(np.where(missing, 0, values) * DAY_S * (1000 if is_fine else 1)).astype(np.int64)
    texts = np.datetime_as_string(_ORIGIN + ticks.astype("m8[ms]" if is_fine else "m8[s]")).tolist()
    return ["" if blank else text.replace("T", " ") for text, blank in zip(texts, missing.tolist(), strict=True)]
