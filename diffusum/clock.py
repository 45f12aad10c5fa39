"""Reads a row's `time`, the same way for files, Python and the service."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from diffusum.events import Time

# A smaller number is a row number or the seconds since some start. This one falls in 1973.
_EARLIEST_EPOCH_S = 1e8
_LATEST_EPOCH_S = 1e11
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})")
_DAY_FIRST = re.compile(r"(\d{1,2})\.(\d{1,2})\.(\d{4})")
_TIME_OF_DAY = re.compile(r"[T ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:Z|UTC)?", re.IGNORECASE)


def seconds(labels: Sequence[Time | None]) -> NDArray[np.float64]:
    """Seconds since 1970, or NaN for a label that is no time. A time without a zone is taken as UTC.

    >>> seconds(["1970-01-02T00:00:00+01:00", 1_700_000_000_000, "batch 7"]).tolist()
    [82800.0, 1700000000.0, nan]
    """
    return np.fromiter(map(_seconds, labels), np.float64, len(labels))


def _seconds(label: Time | None) -> float:
    if label is None:
        return math.nan
    if not isinstance(label, str):
        return _epoch(label)
    try:
        if label.replace(".", "", 1).isdecimal():
            return _epoch(float(label))
        moment = datetime.fromisoformat(label)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except ValueError:
        return _spelled_otherwise(label.strip())


def _epoch(number: float) -> float:
    """Seconds, milliseconds, microseconds and nanoseconds lie a thousandfold apart, so the size tells which."""
    for unit in (1, 1e3, 1e6, 1e9):
        if _EARLIEST_EPOCH_S <= number / unit < _LATEST_EPOCH_S:
            return number / unit
    return math.nan


def _spelled_otherwise(label: str) -> float:
    if date := _YEAR_FIRST.match(label):
        year, month, day = map(int, date.groups())
    elif date := _DAY_FIRST.match(label):
        day, month, year = map(int, date.groups())
    else:
        return math.nan
    clock = _TIME_OF_DAY.fullmatch(label[date.end() :] or " 0:00")
    if not clock:
        return math.nan
    hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
    try:
        return datetime(year, month, day, hour, int(clock[2]), tzinfo=UTC).timestamp() + float(clock[3] or 0)
    except ValueError:
        return math.nan
