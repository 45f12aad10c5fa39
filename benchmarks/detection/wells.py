"""`auto` on 11 real oil wells, each a new stream with a normal lead-in and then a fault.

A fault is caught by a new alarm from 60 s before the last normal row on; an earlier alarm is false. `open` is the share
of fault rows on which an incident is open, and `open_new` counts only the incidents that could have caught the fault.
Alarms for missing values are counted apart, and in none of those figures.
"""

import argparse
from collections import Counter

import numpy as np

from benchmarks.detection.alarms import spans
from benchmarks.detection.protocols import data
from diffusum import Detector
from diffusum.detectors.thresholds import DEFAULT_ARL

_EARLY_S = 60


def read_well(path):
    """(readings, times, labels). A label is 0 for normal, the fault's class, or -1 where it was left blank."""
    cells = np.loadtxt(path, str, delimiter=",", skiprows=1)
    numbers = np.where(cells[:, 1:] == "", "nan", cells[:, 1:]).astype(float)
    return numbers[:, :-1].copy(), cells[:, 0].astype("datetime64[s]").astype(float), numbers[:, -1]


def count(events, times, labels):
    incidents = spans([event for event in events if event.change != "missing"], len(times))
    first = times.searchsorted(times[np.flatnonzero(labels == 0)[-1]] - _EARLY_S)
    new = [span for span in incidents if span[0] >= first]

    def fault_rows_in(chosen):
        is_open = np.zeros(len(times), bool)
        for start, stop in chosen:
            is_open[start:stop] = True
        return int(is_open[labels > 0].sum())

    return Counter(
        wells=1,
        caught=int(bool(new)),
        fault_rows=int((labels > 0).sum()),
        open=fault_rows_in(incidents),
        open_new=fault_rows_in(new),
        false_alarms=len(incidents) - len(new),
        lead_in_rows=int(first),
        missing=sum(event.type == "alarm" and event.change == "missing" for event in events),
    )


def summary(counts, arl):
    return {
        "caught": counts["caught"],
        "of": counts["wells"],
        "open": round(counts["open"] / counts["fault_rows"], 3),
        "open_new": round(counts["open_new"] / counts["fault_rows"], 3),
        "false_alarms": counts["false_alarms"],
        "due": round(counts["lead_in_rows"] / arl, 1),
        "missing": counts["missing"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arl", type=float, default=DEFAULT_ARL, help="by default %(default)s")
    arl, total = parser.parse_args().arl, Counter()
    for path in sorted(data("wells").glob("*.csv*")):
        readings, times, labels = read_well(path)
        counts = count(Detector.load("auto", arl=arl).update_many(readings, time=times), times, labels)
        print(path.name.partition(".")[0], summary(counts, arl), flush=True)
        total += counts
    print("all", summary(total, arl))
