"""Runs a Detector, and gives its alarms in the forms that the protocols count."""

import numpy as np

from benchmarks.detection import incidents
from diffusum import Detector


def alarms(detector, rows, times=None):
    detector.reset()
    return [event.index for event in detector.update_many(rows, time=times) if event.type == "alarm"]


def delay(raised, at):
    return next((row - at + 1 for row in raised if row >= at), np.inf)


def spans(events, rows, first=0):
    ends = {event.incident: event.index for event in events if event.type == "cleared"}
    alarms = [event for event in events if event.type == "alarm"]
    return [(alarm.index - first, ends.get(alarm.id, first + rows) - first) for alarm in alarms]


def raised_by_auto(rows, times=None, arl=incidents.ARL):
    return [
        event.index for event in Detector.load("auto", arl=arl).update_many(rows, time=times) if event.type == "alarm"
    ]


def diffusum(runs, arl):
    detector = Detector(arl=arl, on_alarm="restart").fit(list(runs))

    def detect(rows):
        detector.reset()
        return [event.index for event in detector.update_many(rows)]

    return detect
