"""A closing safety valve, taught on some real oil wells and looked for on a well that training never saw.

Each well is held out in turn, with all its files. A model is trained on the lead-ins of the other wells' class 2 files,
each file a source, with and without their fault rows as the change `valve_closes`. It reads the sensors that all files
have. A held-out file is a new stream from its first row. The well with a restricted choke (class 6) is never trained
on, and should not be given the valve's name.

Alarms count as in `wells`. `delay_s` runs from the row after the last normal one, so it can be as low as -61. `named`
says that the first alarm to catch the fault has the valve's name, and `ever_named` that one of them has.
"""

import argparse

import numpy as np

from benchmarks.detection import plants
from diffusum import Detector
from diffusum.detectors.thresholds import DEFAULT_ARL
from diffusum.errors import InputError, TrainingError

FAULT, _VALVE_CLASS = "valve_closes", 2


def well_of(export):
    return export.name.split("_")[1]


def is_valve(export):
    return _VALVE_CLASS in export.labels


def labelled(exports, label):
    """One table of the rows with this label, whose column `file` says where each is from."""
    parts = [export.rows(export.labels == label) for export in exports]
    tables = [part.table | {"file": [part.name] * len(part.times)} for part in parts]
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def train(exports, with_fault, baseline):
    changed = {FAULT: labelled(exports, _VALVE_CLASS)} if with_fault else None
    return Detector(baseline=baseline).fit(labelled(exports, 0), changed, by="file")


def watch(detector, export):
    detector.reset(export.name)
    events = detector.update_many(export.table)
    alarms = [event for event in events if event.type == "alarm" and event.change != "missing"]
    first, onset = plants.first_catching_row(export), export.times[plants.lead_in_rows(export)]
    catching = [alarm for alarm in alarms if alarm.index >= first]
    return {
        "caught": bool(catching),
        "delay_s": int(export.times[catching[0].index] - onset) if catching else None,
        "change": catching[0].change if catching else None,
        "named": bool(catching) and catching[0].change == FAULT,
        "ever_named": any(alarm.change == FAULT for alarm in catching),
        "false_alarms": len(alarms) - len(catching),
        "false_named": sum(alarm.change == FAULT for alarm in alarms if alarm.index < first),
        "lead_in_rows": first,
    }


def summary(found):
    """The median delay counts a miss as endless."""
    counted = ("caught", "named", "ever_named", "false_alarms", "false_named")
    return {
        "of": len(found),
        **{key: sum(one[key] for one in found) for key in counted},
        "due": round(sum(one["lead_in_rows"] for one in found) / DEFAULT_ARL, 2),
        "median_delay_s": float(np.median([one["delay_s"] if one["caught"] else np.inf for one in found])),
    }


def held_out(exports, with_fault, baseline):
    """Each file, with what a model that never saw its well finds in it."""
    for well in sorted(set(map(well_of, exports))):
        others = [export for export in exports if is_valve(export) and well_of(export) != well]
        try:
            detector = train(others, with_fault, baseline)
        except (InputError, TrainingError) as error:
            print(f"Training without {well} was refused, so its files are in no total: {error}", flush=True)
            continue
        print(f"Without {well}, the baseline is {detector.card.baseline.kind}.", flush=True)
        yield from ((export, watch(detector, export)) for export in exports if well_of(export) == well)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", choices=("auto", "shared", "own", "moving"), default="auto", help="as in train")
    baseline, exports = parser.parse_args().baseline, plants.wells()
    common = [sensor for sensor in exports[0].sensors if all(sensor in export.reporting for export in exports)]
    print("Sensors:", ", ".join(common))
    for name, with_fault in (("taught", True), ("untaught", False)):
        valves = []
        for export, found in held_out([export.only(common) for export in exports], with_fault, baseline):
            print(name, export.name, found, flush=True)
            valves += [found] if is_valve(export) else []
        if valves:
            print(name, "all closing valves", summary(valves), flush=True)
