"""`auto` and a trained model on 11 real oil wells, each a new stream with a normal lead-in and then a fault.

`auto` sees the whole file. The model is trained on the first 60% of the lead-in, blank columns and all, and watches
the rest. A fault is caught by a new alarm from 60 s before the last normal row on; an earlier alarm is false. `open` is
the share of fault rows on which an incident is open, and `open_new` counts only the incidents that could have caught
the fault. Alarms for missing values are counted apart, and in none of those figures.
"""

import argparse
from collections import Counter

from benchmarks.detection import plants
from benchmarks.detection.alarms import spans
from diffusum import Detector
from diffusum.detectors.thresholds import DEFAULT_ARL


def count(events, well):
    counts = plants.count_well(spans([event for event in events if event.change != "missing"], len(well.times)), well)
    counts["missing"] = sum(event.type == "alarm" and event.change == "missing" for event in events)
    return counts


def untrained(well, arl):
    return count(Detector.load("auto", arl=arl).update_many(well.readings, time=well.times), well)


def trained(well, arl):
    normal, watched = plants.split(well)
    return count(Detector(arl=arl).fit(normal.table).update_many(watched.table), watched)


def summary(found, arl):
    counts = sum(found, Counter())
    return {
        "caught": counts["caught"],
        "of": counts["wells"],
        "open": round(counts["open"] / counts["fault_rows"], 3),
        "open_new": round(counts["open_new"] / counts["fault_rows"], 3),
        "false_alarms": counts["false_alarms"],
        "due": round(counts["lead_in_rows"] / arl, 2),
        "missing": counts["missing"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arl", type=float, default=DEFAULT_ARL, help="by default %(default)s")
    arl, wells = parser.parse_args().arl, plants.wells()
    for name, run in (("auto", untrained), ("trained", trained)):
        found = []
        for well in wells:
            found.append(run(well, arl))
            print(name, well.name, summary(found[-1:], arl), flush=True)
        print(name, "all", summary(found, arl))
        print(name, "held-out half", summary(found[1::2], arl), flush=True)
