"""The form in which each kind of column is watched.

a number     PLAIN; a context that is logged only now and then is HELD. One that had glitches again and again
                 is DESPIKED: a jump of their size counts only if the next row bears it out.
a counter    its RATE, in the usual time between rows. A reset gives no value.
an angle     its TURN from the usual direction; or if it goes all round, a SINE for each of two axes
a category   whether it IS each of the values that training saw but the commonest, and whether it is any OTHER
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from diffusum.core.arrays import Floats, Ints, compiled
from diffusum.core.segments import Segments
from diffusum.preprocess.gaps import Timeline

PLAIN, HELD, DESPIKED, RATE, TURN, SINE, IS, OTHER = range(8)
_LAST, _HAS_LAST, _SINCE = range(3)


class Transforms(NamedTuple):
    """One entry for each watched feature, and then one for each context."""

    columns: Ints
    forms: Ints
    origins: Floats
    """An angle's direction, a category's code, or the least jump of a spike."""
    periods: Floats
    """An angle's full turn, or the largest jump of a spike."""
    sentinels: Floats
    """[any, 2] a column, and a value that stands for a missing one there."""

    @classmethod
    def plain(cls, width: int) -> "Transforms":
        return cls(np.arange(width), np.zeros(width, np.int64), np.zeros(width), np.zeros(width), np.empty((0, 2)))

    @property
    def words(self) -> int:
        return 3 * len(self.forms) * bool(np.isin(self.forms, (HELD, DESPIKED, RATE)).any())

    def without_sentinels(self, rows: Floats) -> Floats:
        rows = rows.copy() if len(self.sentinels) else rows
        for column, value in self.sentinels.tolist():
            rows[rows[:, int(column)] == value, int(column)] = np.nan
        return rows

    def undone(self, rows: Floats, shaped: Floats, means: Floats, spreads: Floats) -> tuple[Floats, Floats]:
        """For each column, from its feature's mean and spread. A counter's are folded: see `unfolded`."""
        undone = np.full((2, *rows.shape), np.nan)
        for j in np.flatnonzero(self.forms[: means.shape[-1]] <= TURN).tolist():
            column, mean = self.columns[j], means[..., j]
            if self.forms[j] == RATE:
                undone[0, :, column], undone[1, :, column] = mean - shaped[:, j], -spreads[..., j]
            else:
                turns = rows[:, column] - shaped[:, j] if self.forms[j] == TURN else 0.0
                undone[0, :, column], undone[1, :, column] = mean + turns, spreads[..., j]
        return undone[0], undone[1]


def unfolded(x: Floats, expected: NDArray[Any], spreads: NDArray[Any]) -> tuple[Floats, Floats]:
    """Expected values are kept as float32, which would round a counter's rise away.

    So a counter's is kept as its distance from x, and marked by a negative spread.
    """
    return np.where(spreads < 0, x + expected, expected), np.abs(spreads, dtype=np.float64)


@compiled
def _rate(own: Floats, value: float, elapsed: float, broken: bool) -> float:
    own[_SINCE] += elapsed
    if broken:
        own[_HAS_LAST] = 0.0
    if np.isnan(value) or (own[_HAS_LAST] and own[_SINCE] == 0):
        return np.nan
    rate = (value - own[_LAST]) / own[_SINCE] if own[_HAS_LAST] and value >= own[_LAST] else np.nan
    own[_LAST], own[_HAS_LAST], own[_SINCE] = value, 1.0, 0.0
    return float(min(rate, 1e300))


@compiled
def _despiked(own: Floats, value: float, least: float, largest: float) -> float:
    if own[_HAS_LAST] and not own[_SINCE] and least <= abs(value - own[_LAST]) <= largest:
        own[_SINCE] = 1.0
        return np.nan
    if not np.isnan(value):
        own[_LAST], own[_HAS_LAST], own[_SINCE] = value, 1.0, 0.0
    return value


@compiled
def shaped(
    rows: Floats, states: Floats, at: int, segments: Segments, forms: Transforms, timeline: Timeline, spacing_s: float
) -> Floats:
    result = np.empty((len(rows), len(forms.forms)))
    for segment, owner in enumerate(segments.owners):
        for t in range(segments.bounds[segment], segments.bounds[segment + 1]):
            elapsed = timeline.steps[t] / spacing_s if spacing_s and timeline.steps[t] >= 0 else 1.0
            known = False
            for j, form in enumerate(forms.forms):
                value, origin, period = rows[t, forms.columns[j]], forms.origins[j], forms.periods[j]
                if form == RATE:
                    value = _rate(states[owner, at + 3 * j : at + 3 * j + 3], value, elapsed, timeline.breaks[t])
                elif form == DESPIKED:
                    value = _despiked(states[owner, at + 3 * j : at + 3 * j + 3], value, origin, period)
                elif form == HELD:
                    own = states[owner, at + 3 * j : at + 3 * j + 3]
                    if not np.isnan(value):
                        own[_LAST], own[_HAS_LAST] = value, 1.0
                    value = own[_LAST] if own[_HAS_LAST] else np.nan
                elif form == TURN:
                    value = origin + (value - origin + period / 2) % period - period / 2
                elif form == SINE:
                    value = np.sin(2 * np.pi * ((value - origin) % period) / period)
                elif form == IS and not np.isnan(value):
                    known, value = known or value == origin, 1.0 * (value == origin)
                elif form == OTHER and not np.isnan(value):
                    known, value = False, 1.0 * (not known and value != origin)
                result[t, j] = value
    return result
