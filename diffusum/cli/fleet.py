"""A simulated fleet of pumps for `diffusum demo`. None of it is real data."""

from dataclasses import dataclass

import numpy as np

from diffusum.core.arrays import Floats

FEATURES = ("flow", "pressure", "current", "vibration", "bearing_temp")
FLOW, PRESSURE, BEARING_TEMP = map(FEATURES.index, ("flow", "pressure", "bearing_temp"))
KNOWN_FAULT = "bearing_wear"
FAULTS = {
    KNOWN_FAULT: "the bearing wears",
    "pressure_offset": "the pressure sensor reads low",
    "stuck_flow": "the flow meter sticks",
    "cavitation": "cavitation shakes the pressure",
    "lost_probe": "the temperature probe drops out",
}

_USUAL = np.array([42.0, 5.6, 31.0, 2.4, 61.0])  # m³/h, bar, A, mm/s, °C
_WITH_DEMAND = np.array([2.2, -0.14, 1.3, 0.08, 0.0])
_NOISE = np.array([0.6, 0.05, 0.4, 0.15, 0.3])
_GROWS_WITH_SIZE = np.array([True, False, True, False, False])
_AFTER_REPAIR = np.array([0, 0, 0, -0.7, -4.0])


@dataclass(frozen=True)
class Episode:
    fault: str
    start: int
    stop: int


class Pump:
    """Demand wanders and drives every reading; the bearing's temperature follows it slowly.

    Each `unit` has a size and a normal of its own. `seed` picks one run of it.
    """

    def __init__(self, unit: int, seed: int, episode: Episode | None = None, period: int = 2**62) -> None:
        build = np.random.default_rng(unit)
        self._size = np.where(_GROWS_WITH_SIZE, np.exp(0.4 * build.standard_normal()), 1)
        self._usual = _USUAL * (1 + 0.08 * build.standard_normal(len(FEATURES)))
        self._rng = np.random.default_rng([unit, seed])
        self.episode, self.period = episode, period
        self._demand = self._heat = self._last_flow = 0.0
        self.count = 0

    def read(self, rows: int) -> Floats:
        return np.array([self._row() for _ in range(rows)])

    def repair(self) -> None:
        """A new bearing: the fault is gone for good, and the pump runs cooler and quieter than it ever did."""
        self.episode, self._usual = None, self._usual + _AFTER_REPAIR

    def _row(self) -> Floats:
        noise = self._rng.standard_normal(len(FEATURES) + 1)
        self._demand = 0.9 * self._demand + 0.44 * noise[-1]
        self._heat += 0.1 * (self._demand - self._heat)
        row: Floats = self._usual + _WITH_DEMAND * self._demand + _NOISE * noise[:-1]
        row[BEARING_TEMP] += 1.2 * self._heat

        episode = self.episode
        fault = episode.fault if episode and episode.start <= self.count % self.period < episode.stop else None
        if fault == KNOWN_FAULT:
            row += [0, 0, 0.4, 0.2, 0.4]
        elif fault == "pressure_offset":
            row[PRESSURE] -= 0.35
        elif fault == "stuck_flow":
            row[FLOW] = self._last_flow
        elif fault == "cavitation":
            row[PRESSURE] += 1.2 * _NOISE[PRESSURE] * noise[PRESSURE]
        elif fault == "lost_probe":
            row[BEARING_TEMP] = np.nan
        self._last_flow = row[FLOW]
        self.count += 1
        return (row * self._size).round(3)


def fleet(size: int, period: int) -> dict[str, Pump]:
    """Every other pump has one fault, which comes back each `period` rows. The last has the same as the fourth."""
    episodes = {2 * i + 1: Episode(fault, 150 + 110 * i, 450 + 110 * i) for i, fault in enumerate(FAULTS)}
    episodes[size - 1] = Episode("pressure_offset", 740, 1040)
    return {f"pump-{i + 1:02}": Pump(i, 1, episodes.get(i), period) for i in range(size)}
