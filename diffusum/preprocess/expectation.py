"""Takes from each feature what the context and the calendar explain of it.

    feature' = centre + (g(feature) − centre − mean) / spread,        g = the logarithm, or nothing

The spread is relative, so the result is in the feature's own units. Where each stream fits its own seasonal
regression, the model knows only the spread, and hands on the terms from which the stream learns its mean.
"""

from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Flags, Floats, clipped, lean
from diffusum.core.replay import Run, directly

_LARGEST, _LOWEST_LOGGED, _LARGEST_EXPONENT = 1e300, -1e150, 700.0
_DAY_OFF_TERMS = 5  # a level, and two harmonics


class Expectation(NamedTuple):
    centres: Floats
    """[d]"""
    floors: Floats
    """[d] 0, or the value from which a feature's logarithm is read; below it, that curve's tangent is."""
    scales: Floats
    """[d] the standard deviation about the calendar; 0 for a feature that doesn't follow it."""
    seasons: Floats
    """Empty unless each stream learns its own. Then the day's harmonics, and whether each weekday is a day off."""

    @classmethod
    def none(cls, width: int) -> "Expectation":
        return cls(np.zeros(width), np.zeros(width), np.zeros(width), np.empty(0))

    def curved(self, rows: Floats, run: Run = directly) -> Floats:
        """g of the features, which are the first columns of `rows`."""
        curved, logarithms = np.empty((len(rows), len(self.floors))), np.empty((len(rows), len(self.floors)))
        run(_split_at_floors, rows, self.floors, curved, logarithms)
        if self.floors.any():
            run(np.log, logarithms, logarithms)  # numpy's is vectorised, and the compiler's is not
            run(_add_logarithms, logarithms, self.floors, curved)
        return curved

    def uncurved(self, means: Floats, spreads: Floats, run: Run = directly) -> tuple[Floats, Floats]:
        """From the mean and spread of g(feature) to the feature's."""
        if not self.floors.any():
            return means, spreads
        powers, scaled = np.empty(means.shape), np.empty(means.shape)
        run(_exponents, means, powers)
        run(np.exp, powers, powers)
        run(_where_logged, self.floors, means, spreads, powers, scaled)
        return powers, scaled

    def terms(self, places: Floats, basis: Floats, run: Run = directly) -> Floats:
        """[n, m]: 1, the day's harmonics, what a day off adds, and the context's basis without its own 1."""
        harmonics, days_off = int(self.seasons[0]), self.seasons[1:]
        off_terms = min(_DAY_OFF_TERMS, 1 + 2 * harmonics) * bool(days_off.any())
        run(_angles, places, angles := np.empty((len(places), harmonics)))
        waves = run(np.cos, angles, np.empty(angles.shape)), run(np.sin, angles, np.empty(angles.shape))
        terms = np.empty((len(places), 1 + 2 * harmonics + off_terms + max(basis.shape[1] - 1, 0)))
        run(_lay_out_terms, places, *waves, days_off, off_terms, basis, terms)
        return terms


def logarithm(values: Floats, floor: float) -> Floats:
    """g of one feature's values."""
    return Expectation.none(1)._replace(floors=np.array([floor])).curved(values.reshape(-1, 1)).reshape(values.shape)


@lean
def _split_at_floors(rows: Floats, floors: Floats, curved: Floats, logged: Floats) -> None:
    """g(x) = log max(x, floor) + (min(x, floor) − floor) / floor. `curved` gets the last term, or a plain x."""
    for t in range(len(rows)):
        for j, floor in enumerate(floors):
            value = clipped(rows[t, j], -_LARGEST, _LARGEST)
            curved[t, j] = (clipped(value, _LOWEST_LOGGED, floor) - floor) / floor if floor > 0 else value
            logged[t, j] = clipped(value, floor, _LARGEST) if floor > 0 else 1.0


@lean
def _add_logarithms(logarithms: Floats, floors: Floats, curved: Floats) -> None:
    for t in range(len(curved)):
        for j, floor in enumerate(floors):
            if floor > 0:
                curved[t, j] += logarithms[t, j]


@lean
def _exponents(means: Floats, exponents: Floats) -> None:
    for t in range(len(means)):
        for j in range(means.shape[1]):
            exponents[t, j] = clipped(means[t, j], -np.inf, _LARGEST_EXPONENT)


@lean
def _where_logged(floors: Floats, means: Floats, spreads: Floats, powers: Floats, scaled: Floats) -> None:
    for t in range(len(means)):
        for j, floor in enumerate(floors):
            scaled[t, j] = powers[t, j] * spreads[t, j] if floor > 0 else spreads[t, j]
            powers[t, j] = powers[t, j] if floor > 0 else means[t, j]


@lean
def _angles(places: Floats, angles: Floats) -> None:
    for t, place in enumerate(places):
        for k in range(angles.shape[1]):
            angles[t, k] = 2 * np.pi * (place * (k + 1))


@lean
def _lay_out_terms(
    places: Floats, cosines: Floats, sines: Floats, days_off: Floats, off_terms: int, basis: Floats, terms: Floats
) -> None:
    daily = 1 + 2 * cosines.shape[1]
    for t, place in enumerate(places):
        terms[t, 0] = 1.0
        for k in range(cosines.shape[1]):
            terms[t, 1 + 2 * k], terms[t, 2 + 2 * k] = cosines[t, k], sines[t, k]
        for m in range(off_terms):
            terms[t, daily + m] = days_off[int(place + 1e-9) % 7] * terms[t, m]
        for m in range(1, basis.shape[1]):
            terms[t, daily + off_terms + m - 1] = basis[t, m]


@lean
def take_out(rows: Floats, centres: Floats, means: Floats, spreads: Floats) -> None:
    """In place, the rows become their distances from what the context explains."""
    for t in range(len(rows)):
        for j, centre in enumerate(centres):
            rows[t, j] = (rows[t, j] - centre - means[t, j]) / spreads[t, j]


@lean
def take_out_calendar(rows: Floats, hourly: Floats, widths: Floats, means: Floats, spreads: Floats) -> None:
    """The same for the calendar, after that. `means` and `spreads` become those of both."""
    for t in range(len(rows)):
        for j in range(rows.shape[1]):
            rows[t, j] = (rows[t, j] - hourly[t, j]) / widths[t, j]
            means[t, j] += spreads[t, j] * hourly[t, j]
            spreads[t, j] *= widths[t, j]


@lean
def recentre(rows: Floats, centres: Floats, means: Floats, usable: Flags) -> None:
    """From those distances to feature'. Nothing was expected of a row that isn't `usable`."""
    for t in range(len(rows)):
        for j, centre in enumerate(centres):
            rows[t, j] += centre
            means[t, j] = means[t, j] if usable[t] else np.nan


@lean
def put_back(
    centres: Floats, taken: tuple[Floats, Floats], given: tuple[Floats, Floats], means: Floats, spreads: Floats
) -> None:
    """From the `given` mean and spread of feature' to those of g(feature)."""
    for t in range(len(means)):
        for j, centre in enumerate(centres):
            means[t, j] = centre + taken[0][t, j] + taken[1][t, j] * (given[0][t, j] - centre)
            spreads[t, j] = taken[1][t, j] * given[1][t, j]
