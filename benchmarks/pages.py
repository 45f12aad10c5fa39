"""The protocols that count as an operator is paged, and NAB's. This needs numpy alone, as the peers do.

A pager is a function (training rows, their times, arl) → watch, and watch(rows, times) gives the
(first row, last row + 1) of each alarm on the rows that follow. Times are seconds since 1970, or None.
"""

import json
from typing import NamedTuple

import numpy as np

from benchmarks.protocols import data

ARL = 2000
SETS = ("services", "machines", "servers")
_BEFORE, _CATCH_AFTER, _EXCUSED_AFTER = 5, 5, 30


class Recording(NamedTuple):
    name: str
    train: np.ndarray
    train_times: np.ndarray | None
    test: np.ndarray
    test_times: np.ndarray | None
    incident: np.ndarray


def _read(path):
    cells = np.loadtxt(path, str, delimiter=",")
    if cells[0, 0] not in ("time", "timestamp"):
        return cells[1:].astype(float), None
    return cells[1:, 1:].astype(float), np.char.rstrip(cells[1:, 0], "Z").astype("datetime64[s]").astype(float)


def recordings(folder):
    """In the order of their numbers. The defaults were designed on the first, third, fifth and so on."""
    for path in sorted(data(folder).glob("*_train.csv*"), key=lambda path: (len(path.name), path.name)):
        test, test_times = _read(path.with_name(path.name.replace("_train", "_test")))
        yield Recording(path.name.partition("_")[0], *_read(path), test[:, :-1].copy(), test_times, test[:, -1] != 0)


def count(alarms, incident):
    """(caught, incidents, false alarms, normal rows, normal rows in alarm). Only a new alarm catches an incident."""
    raised, normal, in_alarm = np.array([first for first, _ in alarms], int), np.ones(len(incident), bool), 0 * incident
    for first, stop in alarms:
        in_alarm[first:stop] = 1
    edges = np.flatnonzero(np.diff(incident, prepend=False, append=False))
    caught = 0
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        normal[max(start - _BEFORE, 0) : stop + _EXCUSED_AFTER] = False
        caught += np.any((raised >= start - _BEFORE) & (raised < stop + _CATCH_AFTER))
    return np.array([caught, len(edges) // 2, normal[raised].sum(), normal.sum(), in_alarm[normal].sum()])


def summary(counts):
    caught, incidents, false_alarms, normal_rows, in_alarm = np.sum(counts, axis=0).tolist()
    return {
        "caught": caught,
        "of": incidents,
        "false_alarms": false_alarms,
        "due": round(normal_rows / ARL),
        "in_alarm": round(in_alarm / normal_rows, 3),
    }


def counts(pager, chosen):
    return [count(pager(one.train, one.train_times, ARL)(one.test, one.test_times), one.incident) for one in chosen]


def paged(pager, folder):
    return summary(counts(pager, recordings(folder)))


def nab_files():
    """(values, times, windows as first and last row) of each file."""
    for name, windows in json.loads(data("nab", "combined_windows.json").read_text()).items():
        values, times = _read(data("nab", name))
        ends = np.array(windows, "datetime64[s]").astype(float).reshape(-1, 2)
        yield values, times, np.c_[times.searchsorted(ends[:, 0]), times.searchsorted(ends[:, 1], "right") - 1]


def nab_points(raised, windows, rows):
    """The standard profile (Lavin and Ahmad, 2015): a window's first alarm earns up to 1, and a miss costs 1.

    An alarm outside the windows costs 0.11, or less just after one. The first 15%, up to 750 rows, is not scored.
    """

    def curve(position):
        return np.tanh(-2.5 * position) if position <= 3 else -1.0

    points, credited = -float(len(windows)), set()
    for row in (row for row in raised if row >= min(int(0.15 * rows), 750)):
        begun = int(np.searchsorted(windows[:, 0], row, "right")) - 1
        first, last = windows[begun] if begun >= 0 else (0, 0)
        if begun < 0 or row > last:
            points += 0.11 * (curve((row - last) / (last - first)) if begun >= 0 else -1)
        elif begun not in credited:
            credited.add(begun)
            points += 1 + curve((row - last - 1) / (last - first + 1)) / curve(-1)
    return points


def nab(alarms_of, files):
    """NAB's score, from 0 for silence to 100. `alarms_of(values, times)` gives the rows that raise an alarm."""
    points = sum(nab_points(alarms_of(values, times), windows, len(values)) for values, times, windows in files)
    return round(50 * (1 + points / sum(len(windows) for _, _, windows in files)), 1)
