"""Incidents caught and false alarms on three sets of real servers: trained, untrained, and by the record breaker."""

import numpy as np

from benchmarks.detection import incidents
from benchmarks.detection.alarms import spans
from benchmarks.peers import record_breaker
from benchmarks.support.arguments import take_no_arguments
from benchmarks.support.synthetic import columns
from diffusum import Detector

_RIVAL_THRESHOLDS = {"services": 0.6, "machines": 0.6, "servers": 0.3}  # each the best for its set


def trained(train, train_times, arl):
    detector = Detector(arl=arl).fit(columns(train, train_times))
    return lambda rows, times: spans(detector.update_many(rows, time=times), len(rows))


def untrained(train, train_times, arl):
    detector = Detector.load("auto", arl=arl)
    earlier = detector.update_many(train, time=train_times)
    return lambda rows, times: spans(earlier + detector.update_many(rows, time=times), len(rows), len(train))


def rival(threshold):
    def pager(train, train_times, arl):
        def watch(rows, times):
            found = record_breaker.scores(np.r_[train, rows], None if times is None else np.r_[train_times, times])
            return record_breaker.alarms(found[len(train) :], threshold)

        return watch

    return pager


def as_one_model(folder):
    chosen = list(incidents.recordings(folder))
    tables = [columns(one.train, one.train_times, service=[one.name] * len(one.train)) for one in chosen]
    detector = Detector(arl=incidents.ARL).fit(
        {name: np.concatenate([t[name] for t in tables]) for name in tables[0]}, by="service"
    )
    found = []
    for one in chosen:
        detector.reset(one.name)
        found.append(
            incidents.count(spans(detector.update_many(one.test, time=one.test_times), len(one.test)), one.incident)
        )
    return incidents.summary(found)


def main():
    take_no_arguments(__doc__)
    for folder in incidents.SETS:
        chosen = list(incidents.recordings(folder))
        for name, pager in (("trained", trained), ("auto", untrained), ("rival", rival(_RIVAL_THRESHOLDS[folder]))):
            found = incidents.counts(pager, chosen)
            print(folder, name, incidents.summary(found), "held-out half:", incidents.summary(found[1::2]), flush=True)
    print("services as one model", as_one_model("services"))
