"""The mean and the spread of each feature through the day, and the week.

A place in the calendar is counted in days from a Monday's midnight. A stream without times finds its own: it
keeps a score for each place where it may have begun, drops those that fall far behind, and may slip by a row
at a price, so that a lost row doesn't put it out for good.
"""

from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Floats, compiled
from diffusum.core.segments import Segments

DAY_S = 86_400.0
# The numbers in `Calendar.cycle`.
ROWS_A_DAY, FIRST_BIN, NEXT_PLACE, COUNTS_ROWS = range(4)

_MOST_BEGINNINGS = 2016
# In nats. A beginning's score is from 0, dropped, to _LEAD for the best.
_LEAD, _PLAUSIBLE, _SLIP, _LIKELIER = 60.0, 10.0, 15.0, 4.0
_LARGEST_MISFIT = 16.0
_ROWS_A_LOOK = 2.0  # rows and features depend on each other, so a row is less than one look at the place


class Calendar(NamedTuple):
    means: Floats
    """[1 or 7, bins, d], or with no days if there is no calendar."""
    spreads: Floats
    cycle: Floats
    """The rows in a day; where in its bin a row falls; the place after training's last row; 1 if it had no times."""

    @classmethod
    def none(cls, width: int) -> "Calendar":
        return cls(np.empty((0, 0, width)), np.empty((0, 0, width)), np.zeros(4))

    @property
    def words(self) -> int:
        """One says that the search has begun, and the rest are its scores."""
        days = len(self.means)
        return days and 1 + min(round(days * float(self.cycle[ROWS_A_DAY])), _MOST_BEGINNINGS)


def places_of(wall_seconds: Floats) -> Floats:
    return np.asarray((wall_seconds + 3 * DAY_S) % (7 * DAY_S) / DAY_S)  # 1970 began on a Thursday


@compiled
def look_up(calendar: Calendar, place: float, mean: Floats, spread: Floats) -> None:
    days, bins, width = calendar.means.shape
    whole = np.floor(place + 1e-9)
    day, at = int(whole) % days, (place - whole) * bins - calendar.cycle[FIRST_BIN] + bins
    before, after, part = int(at) % bins, (int(at) + 1) % bins, at - int(at)
    for j in range(width):
        mean[j] = (1 - part) * calendar.means[day, before, j] + part * calendar.means[day, after, j]
        spread[j] = (1 - part) * calendar.spreads[day, before, j] + part * calendar.spreads[day, after, j]


@compiled
def _begin(scores: Floats, calendar: Calendar) -> None:
    """Likeliest are that the stream carries on from the training rows, and that it begins as they did."""
    days = len(calendar.means)
    for h in range(len(scores)):
        scores[h] = _LEAD - _LIKELIER
    scores[0] = scores[int(-calendar.cycle[NEXT_PLACE] % days / days * len(scores) + 0.5) % len(scores)] = _LEAD


@compiled
def _find_place(row: Floats, position: float, scores: Floats, calendar: Calendar, scales: Floats) -> float:
    """Weigh one row, and give the plausible place that suits it best. `scales` is 0 for a feature without a pattern."""
    count, days = len(scores), len(calendar.means)
    first = calendar.cycle[NEXT_PLACE] + position / calendar.cycle[ROWS_A_DAY]
    mean, spread = np.empty(len(row)), np.empty(len(row))
    found, least, top = first, np.inf, -np.inf
    for h in range(count):
        if not scores[h]:
            continue
        place, misfit, cost, used = first + h * days / count, 0.0, 0.0, 0
        look_up(calendar, place, mean, spread)
        for j in range(len(row)):
            if scales[j] and not np.isnan(row[j]):
                square, width = min(((row[j] - mean[j]) / spread[j] / scales[j]) ** 2, 1e12), 2 * np.log(spread[j])
                misfit, cost, used = misfit + square + width, cost + min(square, _LARGEST_MISFIT) + width, used + 1
        cost, misfit = cost / max(2 * used, 1) / _ROWS_A_LOOK, misfit / max(2 * used, 1) - scores[h]
        if scores[h] > _LEAD - _PLAUSIBLE and misfit < least:
            found, least = place, misfit
        scores[h] += 2 * _LEAD - cost
        top = max(top, scores[h])
    for h in range(count):
        scores[h] = max(scores[h] - top + _LEAD, 0.0) if scores[h] else 0.0
    for h in range(count):
        scores[h] = max(scores[h], scores[h - 1] - _SLIP, scores[(h + 1) % count] - _SLIP)
    return float(found)


@compiled
def locate(
    rows: Floats, places: Floats, positions: Floats, states: Floats, at: int, segments: Segments, search: "Search"
) -> None:
    """Fill in the places that are NaN."""
    for segment, owner in enumerate(segments.owners):
        own = states[owner, at : at + search.words]
        for t in range(segments.bounds[segment], segments.bounds[segment + 1]):
            if np.isnan(places[t]):
                if not own[0]:
                    own[0] = 1.0
                    _begin(own[1:], search.calendar)
                places[t] = _find_place(rows[t], positions[t], own[1:], search.calendar, search.scales)


class Search(NamedTuple):
    calendar: Calendar
    scales: Floats
    words: int


@compiled
def tables_at(calendar: Calendar, places: Floats) -> tuple[Floats, Floats]:
    means = np.empty((len(places), calendar.means.shape[2]))
    spreads = np.empty_like(means)
    for t in range(len(places)):
        look_up(calendar, places[t], means[t], spreads[t])
    return means, spreads
