"""Seven attacks on a simulated water network: a model trained on a normal year, `auto`, and the record breaker.

All options are the defaults, so an alarm stays open until it clears. `auto` runs twice: on the attacks' file alone, and
after the normal year. The record breaker has seen the normal year. It has no default threshold, so several are given.
"""

from benchmarks.detection import incidents, plants
from benchmarks.detection.alarms import spans
from benchmarks.detection.real_servers import rival
from benchmarks.support.arguments import take_no_arguments
from diffusum import Detector
from diffusum.detectors.thresholds import DEFAULT_ARL

_RIVAL_THRESHOLDS = (0.05, 0.1, 0.3, 0.6)


def summary(alarms, export):
    return incidents.summary([incidents.count(alarms, export.labels != 0)], DEFAULT_ARL)


def paged(detector, export):
    detector.reset()
    return summary(spans(detector.update_many(export.table), len(export.times)), export)


def auto_after(normal, attacks):
    detector = Detector.load("auto")
    events = detector.update_many(normal.table) + detector.update_many(attacks.table)
    return summary(spans(events, len(attacks.times), len(normal.times)), attacks)


def main():
    take_no_arguments(__doc__)
    normal, attacks = plants.water()
    for name, detector in (("trained", Detector().fit(normal.table)), ("auto", Detector.load("auto"))):
        print(f"{name}, attacks:", paged(detector, attacks), flush=True)
        print(f"{name}, the normal year:", paged(detector, normal), flush=True)
    print("auto, attacks after the normal year:", auto_after(normal, attacks), flush=True)
    for threshold in _RIVAL_THRESHOLDS:
        alarms = rival(threshold)(normal.readings, normal.times, DEFAULT_ARL)(attacks.readings, attacks.times)
        print(f"record breaker at {threshold}, attacks:", summary(alarms, attacks), flush=True)
