"""Which column holds a table's times, and which way round its dates are written."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from diffusum.core.arrays import Floats
from diffusum.core.clock import EITHER_ORDER, Clock, epoch
from diffusum.events import Time
from diffusum.tables import cells, numbers
from diffusum.tables.batches import Column

CLOCK_NAMES = frozenset(("time", "timestamp", "datetime", "date", "epoch", "ts"))
_TIME_NAME = re.compile(r"(.*\b)?(time|timestamp|datetime|date|epoch|ts|t)(\b.*)?")
_TIME_OF_DAY = re.compile(r"\s*\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?\s*", re.IGNORECASE)
_RECENT_EPOCH_S = (1.1e9, 2.2e9)  # 2004 to 2039


def is_named_time(values: Floats, name: str | None) -> bool:
    """Whether one source's numbers are times, going by their column's name."""
    steps, stamps, key = np.diff(values), 1e9 < values[0] < 2e18, cells.name_key(name or "")
    one_way = bool((steps >= 0).all() or (steps <= 0).all())
    return bool((one_way and (_TIME_NAME.fullmatch(key) or (not name and stamps))) or (stamps and key in CLOCK_NAMES))


def is_epoch(values: Floats) -> bool:
    """Under any name: recent epoch times, evenly spaced, each as frequent as the next. A gauge's are neither."""
    distinct, counts = np.unique(values, return_counts=True)
    first, last = epoch(distinct[0]), epoch(distinct[-1])
    if len(distinct) < 5 or not _RECENT_EPOCH_S[0] < first < last < _RECENT_EPOCH_S[1]:
        return False
    steps = np.diff(distinct)
    even = np.abs(steps - np.median(steps)) <= 0.1 * np.median(steps)
    return bool(even.mean() > 0.8 and np.mean(counts == np.median(counts)) > 0.8)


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
