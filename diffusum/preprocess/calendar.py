"""The mean and the spread of each feature through the day, and the week.

A place in the calendar is counted in days from a Monday's midnight. A stream without times finds its own: it
keeps a score for each place where it may have begun, drops those that fall far behind, and may slip by a row
at a price, so that a lost row doesn't put it out for good.
"""

from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Flags, Floats, compiled
from diffusum.core.schema import Section, Span, floats, record, struct
from diffusum.core.segments import Segments

DAY_S = 86_400.0
# The numbers in `Calendar.cycle`.
ROWS_A_DAY, FIRST_BIN, NEXT_PLACE, COUNTS_ROWS = range(4)

_MOST_BEGINNINGS = 2016


@struct
class Tuning:
    lead: float = 60.0  # in nats, as are the next three: a beginning's score is from 0, dropped, to this for the best
    plausible: float = 10.0
    slip: float = 15.0
    likelier: float = 4.0
    largest_misfit: float = 16.0
    rows_a_look: float = 2.0  # rows and features depend on each other, so a row is less than one look at the place


@struct
class State:
    tuning: Tuning
    searching: bool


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
    def sections(self) -> dict[str, Section]:
        beginnings = min(round(len(self.means) * float(self.cycle[ROWS_A_DAY])), _MOST_BEGINNINGS)
        return {"calendar": Section(State), "calendar.scores": Section(float, beginnings)} if len(self.means) else {}


class Search(NamedTuple):
    calendar: Calendar
    scales: Floats  # 0 for a feature without a pattern


@compiled
def places_of(wall_seconds: Floats) -> Floats:
    places = np.empty(len(wall_seconds))
    for t, seconds in enumerate(wall_seconds):
        places[t] = (seconds + 3 * DAY_S) % (7 * DAY_S) / DAY_S  # 1970 began on a Thursday
    return places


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
def _begin(scores: Floats, calendar: Calendar, tuning: Tuning) -> None:
    """Likeliest are that the stream carries on from the training rows, and that it begins as they did."""
    days = len(calendar.means)
    for h in range(len(scores)):
        scores[h] = tuning.lead - tuning.likelier
    scores[0] = scores[int(-calendar.cycle[NEXT_PLACE] % days / days * len(scores) + 0.5) % len(scores)] = tuning.lead


@compiled
def _find_place(row: Floats, position: float, scores: Floats, search: Search, tuning: Tuning) -> float:
    """Weigh one row, and give the plausible place that suits it best."""
    (calendar, scales), count, days = search, len(scores), len(search.calendar.means)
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
                misfit, cost, used = (
                    misfit + square + width,
                    cost + min(square, tuning.largest_misfit) + width,
                    used + 1,
                )
        cost, misfit = cost / max(2 * used, 1) / tuning.rows_a_look, misfit / max(2 * used, 1) - scores[h]
        if scores[h] > tuning.lead - tuning.plausible and misfit < least:
            found, least = place, misfit
        scores[h] += 2 * tuning.lead - cost
        top = max(top, scores[h])
    for h in range(count):
        scores[h] = max(scores[h] - top + tuning.lead, 0.0) if scores[h] else 0.0
    for h in range(count):
        scores[h] = max(scores[h], scores[h - 1] - tuning.slip, scores[(h + 1) % count] - tuning.slip)
    return float(found)


@compiled
def locate(
    rows: Floats,
    places: Floats,
    positions: Floats,
    states: Floats,
    at: tuple[Span, Span],
    segments: Segments,
    search: Search,
) -> None:
    """Fill in the places that are NaN."""
    for segment, owner in enumerate(segments.owners):
        state, scores = record(states[owner], at[0], State), floats(states[owner], at[1])
        for t in range(segments.bounds[segment], segments.bounds[segment + 1]):
            if np.isnan(places[t]):
                if not state.searching:
                    state.searching = True
                    _begin(scores, search.calendar, state.tuning)
                places[t] = _find_place(rows[t], positions[t], scores, search, state.tuning)


@compiled
def count_days(calendar: Calendar, positions: Floats, places: Floats, spreads: Floats, anew: Flags) -> None:
    """For streams that learn their own pattern. One without times counts its days from its first row.

    What training knew of such a stream doesn't hold, so it begins `anew`. The others' spreads follow the calendar.
    """
    mean, width = np.empty(spreads.shape[1]), np.empty(spreads.shape[1])
    for t, position in enumerate(positions):
        anew[t] = np.isnan(places[t]) and position == 0 and len(calendar.means) > 0
        if np.isnan(places[t]):
            places[t] = position / calendar.cycle[ROWS_A_DAY] % 7 if len(calendar.means) else 0.0
        elif len(calendar.means):
            look_up(calendar, places[t], mean, width)
            for j in range(len(width)):
                spreads[t, j] *= width[j]


@compiled
def tables_at(calendar: Calendar, places: Floats) -> tuple[Floats, Floats]:
    means = np.empty((len(places), calendar.means.shape[2]))
    spreads = np.empty_like(means)
    for t in range(len(places)):
        look_up(calendar, places[t], means[t], spreads[t])
    return means, spreads
