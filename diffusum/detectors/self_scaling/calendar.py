"""What a feature usually does in each hour of the day: a line, and a spread around it.

There is a table for any day, and one each for working days and weekends, which are used if they forecast better.
The lines don't join, so they follow both a smooth curve and a jump on the hour. An hour is learned when it is over,
so nothing that happens in it moves what it is compared with. An hour with an incident is not learned at all.
"""

from typing import Annotated, Any

import numpy as np

from diffusum.core.arrays import Floats32, lean
from diffusum.core.schema import struct

HOUR_S, DAY_S, SLOTS = 3600.0, 86_400.0, 72


@struct
class Tuning:
    memory_days: float = 10
    first_days: float = 2  # on which an hour is only learned
    most_spreads: float = 3  # how far a row can pull its hour after that
    prior_rows: float = 6  # what the feature's overall spread is worth beside an hour's own,
    most_rows_a_day: float = 8  # whose rows depend on each other
    least_spread: float = 0.15  # of the overall one
    slope_prior: float = 0.3  # shrinks the slope of an hour with few rows
    split: float = 0.8  # the kinds of day are told apart if that leaves this share of the weekends' error


@struct
class Calendar:
    origin: float  # what the levels are relative to, so that float32 holds them
    spread: float  # the mean distance from the lines
    spread_rows: float
    errors: Annotated[Floats32, "f4", 2]  # at weekends, of the table for any day and of their own
    hour: float  # the present one, since 1970
    slot: int
    relative: float = np.nan  # its spread over the overall one; NaN if it isn't known yet
    spoiled: bool  # by an incident
    # Sums over its rows. A place is the time from the middle of the hour.
    rows: float
    offsets: float
    excess: float  # what was clipped off those
    distances: float
    places: float
    squared_places: float
    products: float
    levels: Annotated[Floats32, "f4", SLOTS]
    slopes: Annotated[Floats32, "f4", SLOTS]
    spreads: Annotated[Floats32, "f4", SLOTS]
    days: Annotated[Any, "u1", SLOTS]
    weights: Annotated[Any, "u1", SLOTS]  # the rows behind each spread


@lean
def _slots(hour: float) -> tuple[int, int]:
    """Those of this hour on any day, and on its kind of day."""
    day = int(hour) // 24
    return int(hour) - 24 * day, int(hour) - 24 * day + (48 if (day + 3) % 7 >= 5 else 24)  # 1970 began on a Thursday


@lean
def expect(calendar: Calendar, seconds: float, hour: float, tuning: Tuning) -> tuple[float, float]:
    """The usual value at this time, and its spread relative to the feature's. NaN until the hour is known."""
    if hour != calendar.hour:
        _learn_hour(calendar, tuning)
        _begin_hour(calendar, hour, tuning)
    if np.isnan(calendar.relative):
        return np.nan, np.nan
    return _line(calendar, calendar.slot, seconds / HOUR_S - hour - 0.5), calendar.relative


@lean
def _begin_hour(calendar: Calendar, hour: float, tuning: Tuning) -> None:
    any_day, this_kind = _slots(hour)
    differs = calendar.errors[1] < tuning.split * calendar.errors[0]
    calendar.hour, calendar.slot = hour, this_kind if differs and calendar.days[this_kind] else any_day
    slot = calendar.slot if calendar.days[calendar.slot] > tuning.first_days else any_day  # whose spread is known
    own = calendar.weights[slot] / (calendar.weights[slot] + tuning.prior_rows)
    relative = max(calendar.spreads[slot] / calendar.spread, tuning.least_spread) ** own if calendar.spread else 1.0
    known = calendar.days[any_day] >= tuning.first_days and calendar.days[this_kind]
    calendar.relative = relative if known else np.nan


@lean
def _line(calendar: Calendar, slot: int, place: float) -> float:
    return float(calendar.origin + calendar.levels[slot] + calendar.slopes[slot] * place)


@lean
def observe(calendar: Calendar, seconds: float, value: float, tuning: Tuning) -> None:
    """Note a value for its hour. `expect` has been called for its time."""
    calendar.origin = calendar.origin or value
    place = seconds / HOUR_S - calendar.hour - 0.5
    offset = value - _line(calendar, calendar.slot, place)
    limit = tuning.most_spreads * calendar.relative * calendar.spread
    if limit > 0:
        calendar.distances += min(abs(offset), 3 * limit)
        calendar.excess += offset - min(max(offset, -limit), limit)
        offset = min(max(offset, -limit), limit)
    else:
        calendar.distances += abs(offset)
    calendar.rows += 1
    calendar.offsets += offset
    calendar.places += place
    calendar.squared_places += place * place
    calendar.products += place * offset


@lean
def _learn_hour(calendar: Calendar, tuning: Tuning) -> None:
    rows, slots, used = calendar.rows, _slots(calendar.hour), calendar.slot
    if rows and calendar.spoiled:  # an hour that seemed quieter than the rest may not be
        calendar.spreads[used] = max(calendar.spreads[used], min(calendar.distances / rows, calendar.spread))
    elif rows:
        place, offset = calendar.places / rows, calendar.offsets / rows
        variance = calendar.squared_places - rows * place * place
        slope = calendar.slopes[used] + (calendar.products - rows * place * offset) / (variance + tuning.slope_prior)
        level = calendar.levels[used] + offset - (slope - calendar.slopes[used]) * place
        compared, distance = calendar.days[slots[1]] > 0, calendar.distances / rows
        if not np.isnan(calendar.relative) or (calendar.days[used] == 1 and compared):
            calendar.spread_rows = min(calendar.spread_rows + 1, 72)
            calendar.spread += (distance - calendar.spread) / calendar.spread_rows
        for kind, slot in enumerate(slots):
            level += calendar.excess / rows * (slot >= 48 and slot != used)  # the clipping was around another table
            days = calendar.days[slot] = min(calendar.days[slot] + 1, tuning.memory_days)
            if slots[1] >= 48 and calendar.spread:  # a table that is yet to be filled is taken to do as well as usual
                error = abs(level - calendar.levels[slot]) if days > 1 else calendar.spread
                calendar.errors[kind] += (error - calendar.errors[kind]) / 96
            calendar.levels[slot] += (level - calendar.levels[slot]) / days
            calendar.slopes[slot] += (slope - calendar.slopes[slot]) / days
            if days > 1 and compared:
                calendar.spreads[slot] += (distance - calendar.spreads[slot]) / (days - 1)
            calendar.weights[slot] = min(min(rows, tuning.most_rows_a_day) * (days - 1), 255)
    calendar.rows = calendar.offsets = calendar.distances = calendar.places = calendar.squared_places = 0.0
    calendar.products, calendar.excess, calendar.spoiled = 0.0, 0.0, False


@lean
def forget_hours(calendar: Calendar, start: float, end: float) -> None:
    """Those hours of the day are learned anew."""
    for hour in range(int(start // HOUR_S), int(end // HOUR_S) + 1):
        calendar.days[hour % 24] = calendar.days[24 + hour % 24] = calendar.days[48 + hour % 24] = 0
