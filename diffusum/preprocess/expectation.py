"""Takes from each feature what the context and the calendar explain of it.

    feature' = centre + (g(feature) − centre − mean) / spread,        g = the logarithm, or nothing

The spread is relative, so the result is in the feature's own units. Where each stream fits its own seasonal
regression, the model knows only the spread, and hands on the terms from which the stream learns its mean.
"""

from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Floats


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

    def curved(self, rows: Floats) -> Floats:
        if not self.floors.any():
            return rows
        logged, rows = self.floors > 0, rows.copy()
        rows[:, logged] = logarithm(rows[:, logged], self.floors[logged])
        return rows

    def terms(self, places: Floats, basis: Floats) -> Floats:
        """[n, m]: 1, the day's harmonics, what a day off adds, and the context's basis without its own 1."""
        harmonics, days_off = int(self.seasons[0]), self.seasons[1:]
        angles = 2 * np.pi * np.outer(places, np.arange(1, harmonics + 1))
        waves = np.stack([np.cos(angles), np.sin(angles)], 2).reshape(len(places), 2 * harmonics)
        daily = np.c_[np.ones(len(places)), waves]
        off = days_off[(places + 1e-9).astype(np.int64) % 7, None] * daily[:, : 5 * bool(days_off.any())]
        return np.hstack([daily, off, basis[:, 1:]])


def logarithm(values: Floats, floors: Floats | float) -> Floats:
    return np.asarray(np.log(np.maximum(values, floors)) + (values.clip(-1e150, floors) - floors) / floors)
