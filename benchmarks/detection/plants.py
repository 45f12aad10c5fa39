"""Reads the water network and the oil wells, and counts alarms on them. This needs numpy alone, as the peers do."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from benchmarks.detection.protocols import data

_EARLY_S = 60
_TRAINED_SHARE = 0.6


class Export(NamedTuple):
    """One file. A label is 0 for normal, the number of the attack or of the fault's class, or -1 if left blank."""

    name: str
    sensors: list[str]
    readings: np.ndarray
    times: np.ndarray
    labels: np.ndarray

    def rows(self, chosen):
        return self._replace(readings=self.readings[chosen], times=self.times[chosen], labels=self.labels[chosen])

    def only(self, sensors):
        return self._replace(sensors=sensors, readings=self.readings[:, [self.sensors.index(one) for one in sensors]])

    @property
    def reporting(self):
        """The sensors that aren't wholly blank."""
        return [name for name, values in zip(self.sensors, self.readings.T, strict=True) if not np.isnan(values).all()]

    @property
    def table(self):
        """The columns by name, without the labels."""
        return {"time": self.times} | dict(zip(self.sensors, self.readings.T, strict=True))


def read(path):
    cells = np.loadtxt(path, str, delimiter=",")
    numbers = np.where(cells[1:, 1:] == "", "nan", cells[1:, 1:]).astype(float)
    times = cells[1:, 0].astype("datetime64[s]").astype(float)
    return Export(path.name.partition(".")[0], cells[0, 1:-1].tolist(), numbers[:, :-1].copy(), times, numbers[:, -1])


def water():
    """The normal year, and the months with seven attacks."""
    return read(data("water", "normal.csv.gz")), read(data("water", "attacks2016.csv.gz"))


def wells():
    """In the order of their names. The second, fourth and so on are the held-out half."""
    return [read(path) for path in sorted(data("wells").glob("*.csv*"))]


def lead_in_rows(well):
    return int(np.flatnonzero(well.labels == 0)[-1]) + 1


def first_catching_row(well):
    """An alarm catches the fault from 60 s before the last normal row on, and an earlier one is false."""
    return int(well.times.searchsorted(well.times[lead_in_rows(well) - 1] - _EARLY_S))


def split(well):
    """The first 60% of the lead-in to train on, and the rest of the file to watch."""
    trained = int(_TRAINED_SHARE * lead_in_rows(well))
    return well.rows(slice(trained)), well.rows(slice(trained, None))


def count_well(alarms, well):
    """`alarms` holds the (first row, last row + 1) of each."""
    first = first_catching_row(well)
    new = [span for span in alarms if span[0] >= first]

    def fault_rows_in(chosen):
        is_open = np.zeros(len(well.times), bool)
        for start, stop in chosen:
            is_open[start:stop] = True
        return int(is_open[well.labels > 0].sum())

    return Counter(
        wells=1,
        caught=int(bool(new)),
        fault_rows=int((well.labels > 0).sum()),
        open=fault_rows_in(alarms),
        open_new=fault_rows_in(new),
        false_alarms=len(alarms) - len(new),
        lead_in_rows=first,
    )
