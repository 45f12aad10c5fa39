"""Which column holds a table's times, and which way round its dates are written."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from diffusum.core.arrays import Floats
from diffusum.core.clock import EITHER_ORDER, Clock, epoch
from diffusum.events import Time
from diffusum.tables import cells, numbers
from diffusum.tables.batches import Column

FEWEST_ROWS = 5  # from which the steps of a column tell anything
CLOCK_NAMES = frozenset(("time", "timestamp", "datetime", "date", "epoch", "ts"))
_TIME_WORDS = CLOCK_NAMES - {"ts"}
_TIME_LETTERS = frozenset(("t", "ts"))  # also a temperature, tonnes, or the start of an instrument's tag
_UNITS = frozenset([
    "ns", "us", "μs", "ms", "msec", "millis", "milliseconds", "s", "sec", "secs", "seconds", "min", "minutes",
    "h", "hr", "hours",
])  # fmt: skip
_QUALIFIERS = frozenset([
    "stamp", "unix", "utc", "gmt", "local", "elapsed", "rel", "relative", "abs", "absolute", "sample", "event", "log",
    "sim", "simulation", "days",
])  # fmt: skip
_TIME_OF_DAY = re.compile(r"\s*\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?\s*", re.IGNORECASE)
_RECENT_EPOCH_S = (1.1e9, 2.2e9)  # 2004 to 2039


def _words(name: str | None) -> set[str]:
    return set(re.findall(r"[^\W_]+|[°%]", cells.name_key(name or "")))


def is_clock_name(name: str | None) -> bool:
    """Whether a name says time and nothing else.

    >>> [is_clock_name(name) for name in ("Time (s)", "unix_timestamp", "t [ms]", "t", "T-TPT", "cpu time")]
    [True, True, True, False, False, False]
    """
    words = _words(name)
    rest = words - _UNITS - _QUALIFIERS
    has_unit = len(words) > 1 and bool(re.match(r"ts?[_ ]|\w+ ?[\[(]", name or ""))  # T-H and T_S are sensors
    return bool(rest) and (rest <= _TIME_WORDS or (rest <= _TIME_LETTERS and has_unit))


def names_a_unit(name: str | None) -> bool:
    return bool(_words(name) & {*_UNITS, "elapsed", "epoch", "unix"})


def names_a_date(name: str | None) -> bool:
    return bool(_words(name) & {"date", "datetime"})


def is_stamp(number: float) -> bool:
    """Whether it has the size of a recent epoch time, in any unit."""
    return bool(1e9 < number < 2e18)


def label(number: float) -> Time:
    return int(number) if number.is_integer() else number


def is_named_time(values: Floats, name: str | None, is_first: bool, is_alone: Callable[[], bool]) -> bool:
    """Whether one source's numbers are times, going by their column's name.

    A sensor may only rise, too. So a name that could be a sensor's (`t`, `run time`) needs more: epoch numbers, even
    steps, or the first place in a table where the column `is_alone` in looking like times.
    """
    stamps, words = is_stamp(values[0]), _words(name)
    if stamps and cells.name_key(name or "") in CLOCK_NAMES:
        return True
    if len(values) < FEWEST_ROWS or not goes_one_way(values):
        return False
    if is_clock_name(name) or (stamps and (not name or words & _TIME_LETTERS)):
        return True
    if name == "T":
        return is_even(values) and is_alone()
    if words & _TIME_WORDS or (words and words <= _TIME_LETTERS):
        return _is_recent(values) or is_even(values) or (is_first and is_alone())
    return False


def goes_one_way(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def is_even(values: Floats) -> bool:
    """Evenly spaced but for gaps, and each as frequent as the next. A gauge's values are neither."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < FEWEST_ROWS:
        return False
    steps = np.diff(distinct)
    even = np.abs(steps - np.median(steps)) <= 0.1 * np.median(steps)
    return bool(even.mean() > 0.8 and np.mean(counts == np.median(counts)) > 0.8)


def _is_recent(values: Floats) -> bool:
    return _RECENT_EPOCH_S[0] < epoch(values.min()) < epoch(values.max()) < _RECENT_EPOCH_S[1]


def is_epoch(values: Floats) -> bool:
    """Under any name: recent epoch times, evenly spaced."""
    return _is_recent(values) and is_even(values)


def choose(candidates: Mapping[int, Column]) -> list[int]:
    """The column that tells the most rows apart, or a date's and a time of day's."""
    texts = {j: numbers.sample(column) for j, column in candidates.items() if not isinstance(column, np.ndarray)}
    hours = [j for j, cells_of in texts.items() if all(map(_TIME_OF_DAY.fullmatch, cells_of))]
    days = [j for j, cells_of in texts.items() if all(map(_is_date, cells_of))]
    whole = [j for j in candidates if j not in hours and j not in days]
    best = max(whole or candidates, key=lambda j: len(set(candidates[j])), default=None)
    if hours and days and not (whole and best is not None and len(set(candidates[best])) > 2):
        return [days[0], hours[0]]
    return [] if best is None else [best]


def _is_date(cell: str) -> bool:
    return cells.is_time(cell) and (":" not in cell or cell.endswith(" 00:00:00"))


def joined(day: str, hour: str) -> str:
    return f"{day.removesuffix(' 00:00:00')} {hour}".strip()


def day_first(labels: Sequence[Time], assumed: bool | None) -> tuple[bool | None, bool]:
    """For dates such as 01/02/2026: whether the day comes first, and whether that is a guess."""
    texts = {label[:10] for label in labels if isinstance(label, str)}
    dates = {found[0]: (int(found[1]), int(found[2])) for text in texts if (found := EITHER_ORDER.match(text))}
    if not dates:
        return assumed, False
    first, second = np.max(list(dates.values()), axis=0)
    if max(first, second) > 12 or assumed is not None:
        return bool(first > 12 if max(first, second) > 12 else assumed), False
    spans = [np.ptp(Clock(day_first=order).seconds(list(dates))) for order in (False, True)]
    return bool(spans[1] < spans[0]), True
