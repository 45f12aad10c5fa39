"""Reads a row's `time`, the same way for files, Python and the service."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, tzinfo
from functools import cached_property, lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from diffusum.errors import InputError
from diffusum.events import Time

MOST_AHEAD_S = 366 * 86_400  # a time far ahead would make every later row of its stream a duplicate
# A smaller number is a row number or the seconds since some start. This one falls in 1973.
_EARLIEST_EPOCH_S = 1e8
_LATEST_EPOCH_S = 1e11
_OFFSET_HOLDS_S = 900  # no zone changes its offset within a quarter of an hour
EITHER_ORDER = re.compile(r"(\d{1,2})[-/](\d{1,2})[-/](\d{4}|\d\d)(?!\d)")
_DOTTED = re.compile(r"\d{1,2}\.\d{1,2}\.(\d{4}|\d\d)")
_WHOLE_DATE = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?|(\w+,? )?(\d\d?\.?[- ][a-z]+\.?|[a-z]+\.? \d\d?)[- ,]+\d{2,4}", re.I
)
_TIME_OF_DAY = re.compile(
    r"[T ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*(?:(Z|UTC|GMT)|([+-]\d\d):?(\d\d)?)?$", re.I
)


@dataclass(frozen=True)
class Clock:
    zone: str | None = None
    """That of times which name none, and of the calendar. UTC if None."""
    day_first: bool | None = None
    """Whether 01/02/2026 is in February. If None, such a label is no time."""

    def __post_init__(self) -> None:
        try:
            _ = self.rules
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise InputError(f"{self.zone!r} is not a time zone; give one such as Europe/Berlin or UTC.") from None

    @cached_property
    def rules(self) -> tzinfo:
        return UTC if self.zone is None else ZoneInfo(self.zone)

    def seconds(self, labels: Sequence[Time | None]) -> NDArray[np.float64]:
        """Seconds since 1970, or NaN for a label that is no time.

        >>> Clock().seconds(["1970-01-02T00:00:00+01:00", 1_700_000_000_000, "batch 7"]).tolist()
        [82800.0, 1700000000.0, nan]
        """
        return np.fromiter(map(self.second, labels), np.float64, len(labels))

    def second(self, label: Time | None) -> float:
        if label is None:
            return math.nan
        if not isinstance(label, str):
            return epoch(label)
        try:
            if label.replace(".", "", 1).isdecimal():
                return epoch(float(label))
            moment = datetime.fromisoformat(label)
            return (moment if moment.tzinfo else moment.replace(tzinfo=self.rules)).timestamp()
        except ValueError:
            return self._spelled_otherwise(label.strip())

    def on_the_wall(self, seconds: NDArray[np.float64]) -> NDArray[np.float64]:
        """The same moments as this zone's clocks show them, so that 86,400 divides every midnight."""
        if self.zone is None:
            return seconds
        if len(seconds) == 1:  # for which numpy's search costs more than all the pipeline
            moment = float(seconds[0])
            return np.array(
                [moment + self._offset(moment // _OFFSET_HOLDS_S) if 0 < moment < _LATEST_EPOCH_S else moment]
            )
        timed = (seconds > 0) & (seconds < _LATEST_EPOCH_S)
        spans, which = np.unique(np.where(timed, seconds, 0) // _OFFSET_HOLDS_S, return_inverse=True)
        return np.where(timed, seconds + np.array(list(map(self._offset, spans.tolist())))[which], seconds)

    def _offset(self, span: float) -> float:
        offset = datetime.fromtimestamp(span * _OFFSET_HOLDS_S, self.rules).utcoffset()
        return offset.total_seconds() if offset else 0.0

    def _spelled_otherwise(self, label: str) -> float:
        clock = _TIME_OF_DAY.search(label)
        day = _day(label[: clock.start()] if clock else label, self.day_first)
        if day is None or clock is None:
            return math.nan if day is None else datetime.combine(day, time(), self.rules).timestamp()
        hours, minutes, seconds, half, utc, ahead_hours, ahead_minutes = clock.groups()
        hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
        if hour > 23 or int(minutes) > 59:
            return math.nan
        ahead = 3600 * int(ahead_hours) + 60 * int(ahead_hours[0] + (ahead_minutes or "0")) if ahead_hours else 0
        moment = datetime.combine(day, time(hour, int(minutes)), UTC if utc or ahead_hours else self.rules)
        return moment.timestamp() + float((seconds or "0").replace(",", ".")) - ahead


def usual_spacing(runs: Sequence[NDArray[np.float64]]) -> float | None:
    """The mean time between rows, gaps aside. Rows that have one time share its step."""
    steps = np.concatenate([np.empty(0), *map(np.diff, runs)])
    if not (steps > 0).any() or np.isnan(steps).mean() > 0.5:
        return None
    usual = np.median(steps[steps > 0])
    steps = steps[(steps >= 0) & (steps <= 10 * usual)]
    return float(usual if np.mean(np.abs(steps - usual) < 0.1 * usual) > 0.8 else steps.mean())


def epoch(number: float) -> float:
    """Seconds, milliseconds, microseconds and nanoseconds lie a thousandfold apart, so the size tells which."""
    for unit in (1, 1e3, 1e6, 1e9):
        if _EARLIEST_EPOCH_S * unit <= number < _LATEST_EPOCH_S * unit:
            return number / unit
    return math.nan


@lru_cache(maxsize=4096)
def _day(text: str, day_first: bool | None) -> date | None:
    """Only a whole date goes to dateutil, which would fill in the rest from today's."""
    if _DOTTED.fullmatch(text):
        day_first = True
    elif _WHOLE_DATE.fullmatch(text):
        day_first = False
    elif day_first is None or not EITHER_ORDER.fullmatch(text):
        return None
    try:
        moment: datetime = parser.parse(text, dayfirst=day_first, ignoretz=True)
    except (ValueError, OverflowError):
        return None
    return moment.date()
