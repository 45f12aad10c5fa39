"""Missing values: counts them, and notices a column that stays away or that drops out more often than it did.

The second is a Bernoulli CUSUM against odds four times the usual. Only the first rows of an outage count
towards it, so that one outage is a matter for the first rule alone.
"""

from typing import NamedTuple

import numpy as np

from diffusum.core import state as word
from diffusum.core.arrays import Flags, Floats, Ints, compiled
from diffusum.core.segments import Segments
from diffusum.preprocess.notices import AWAY, PATCHY, as_notices

# A stream's words are these two, then a table with a column for each of the model's.
ROWS, LEARNS = range(2)
RUN, SUM, AGE, OPEN, MISSED, SEEN = range(6)
_TABLE_ROWS = 6

SHORTEST_LIMIT = 30
FEWEST_COUNTED = 3
_LEAST_SHARE = 0.01
_ODDS = 4.0
_LEAST_THRESHOLD = 9.0
_FIRST_ROWS = 50  # in which a stream that learns its own share only learns
_DRAIN = 0.06  # in nats a row, so that an alarm ends some 150 rows after its cause


class MissingValues(NamedTuple):
    """All are [columns]."""

    limits: Ints
    """Missing rows in a row that raise an alarm."""
    shares: Floats
    """The usual share of rows that count as missing. NaN where each stream learns its own."""
    counted: Ints
    """How many rows of an outage count."""
    optional: Flags
    """A column that isn't missed by a stream that never had it."""

    @classmethod
    def untrained(cls, width: int) -> "MissingValues":
        every = np.ones(width, np.int64)
        return cls(SHORTEST_LIMIT * every, np.full(width, np.nan), FEWEST_COUNTED * every, every == 0)

    @property
    def words(self) -> int:
        return 2 + _TABLE_ROWS * len(self.limits)


def accepted(words: Floats) -> None:
    """A column that is missing may stay so, and the usual share is learned anew."""
    words[ROWS], words[LEARNS] = 0, 1
    words[2:].reshape(_TABLE_ROWS, -1)[[SUM, AGE, OPEN, MISSED]] = 0


@compiled
def _patchy(table: Floats, j: int, usual: float, missing: bool, threshold: float) -> bool:
    """Advance one column's sum. True if that opens an alarm or ends one."""
    usual = min(max(usual, _LEAST_SHARE), 1 - _LEAST_SHARE)
    present = -np.log(1 + (_ODDS - 1) * usual)
    step = present + np.log(_ODDS) if missing else present - _DRAIN * table[OPEN, j]
    total = table[SUM, j] = min(max(table[SUM, j] + step, 0.0), threshold)
    turned = total == (0.0 if table[OPEN, j] else threshold)
    table[OPEN, j] = abs(table[OPEN, j] - turned)
    return bool(turned)


@compiled
def scan(
    rows: Floats, states: Floats, at: int, segments: Segments, missing_values: MissingValues, cells: Floats
) -> Ints:
    """Advance `states[:, at:]`, and give the notices. `cells` gets each owner's count of missing values."""
    width, found = rows.shape[1], [0][:0]
    has_optional, margin = missing_values.optional.any(), np.log(3.0 * width)
    for segment, owner in enumerate(segments.owners):
        state, head = states[owner], states[owner, at : at + 2]
        table = states[owner, at + 2 : at + 2 + _TABLE_ROWS * width].reshape(_TABLE_ROWS, width)
        threshold = max(state[word.THRESHOLD], _LEAST_THRESHOLD) + margin
        for t in range(segments.bounds[segment], segments.bounds[segment + 1]):
            head[ROWS] += 1
            troubled = has_optional
            for j in range(width):
                troubled |= (rows[t, j] != rows[t, j]) | (table[RUN, j] != 0) | (table[SUM, j] != 0)
            if not troubled:
                continue
            for j in range(width):
                missing, run = np.isnan(rows[t, j]), table[RUN, j]
                if missing_values.optional[j]:
                    table[SEEN, j] = max(table[SEEN, j], not missing)
                    missing &= table[SEEN, j] > 0
                if not (missing or run or table[SUM, j]):
                    continue
                state[word.MISSING_CELLS] += missing
                table[RUN, j] = run + 1 if missing else 0.0
                if run + 1 == missing_values.limits[j] if missing else run >= missing_values.limits[j]:
                    for entry in (t, j, AWAY, int(run), int(not missing)):
                        found.append(entry)
                learns = head[LEARNS] or np.isnan(missing_values.shares[j])
                counts = not missing or run < missing_values.counted[j]
                if counts and not (learns and head[ROWS] <= _FIRST_ROWS):
                    usual = (table[MISSED, j] + 1) / head[ROWS] if learns else missing_values.shares[j]
                    if _patchy(table, j, usual, missing, threshold):
                        for entry in (t, j, PATCHY, int(table[AGE, j]), int(not missing)):
                            found.append(entry)
                table[AGE, j] = table[AGE, j] + 1 if table[SUM, j] else 0.0
                if learns:  # a row that doesn't count leaves the share as it is
                    table[MISSED, j] += missing if counts and not table[OPEN, j] else table[MISSED, j] / head[ROWS]
        cells[segment] = state[word.MISSING_CELLS]
    return as_notices(found)


@compiled
def scan_in_format_1(rows: Floats, states: Floats, at: int, segments: Segments, limits: Ints, cells: Floats) -> Ints:
    """Such a stream knows only of outages, from its conditioner's runs at `at`, which count absence down.

    The conditioner advances them next, so they are put back as they were.
    """
    width, found = rows.shape[1], [0][:0]
    before = np.empty((len(segments.owners), width))
    for segment, owner in enumerate(segments.owners):
        for j in range(width):
            run = before[segment, j] = states[owner, at + j]
            for t in range(segments.bounds[segment], segments.bounds[segment + 1]):
                missing = rows[t, j] != rows[t, j]
                if missing or run < 0:
                    age = int(max(-run, 0))
                    states[owner, word.MISSING_CELLS] += missing
                    if age + 1 == limits[j] if missing else age >= limits[j]:
                        for entry in (t, j, AWAY, age, int(not missing)):
                            found.append(entry)
                    run = -age - 1.0 if missing else 0.0
            states[owner, at + j] = run
        cells[segment] = states[owner, word.MISSING_CELLS]
    for segment in range(len(before) - 1, -1, -1):
        for j in range(width):
            states[segments.owners[segment], at + j] = before[segment, j]
    return as_notices(found)
