"""Streams with normals of their own, with default options: python -m benchmarks.baselines [PART...]"""

import sys

import numpy as np
from scipy.signal import lfilter

from benchmarks import pages, protocols
from benchmarks.peers import records
from diffusum import Detector

NAB_ARLS = (500, 700, 1000, 1400, 2000, 3000, 10_000)
_RIVAL_THRESHOLDS = {"services": 0.6, "machines": 0.6, "servers": 0.3, "nab": 0.1}  # each the best for its set


def spans(events, rows, first=0):
    ends = {event.incident: event.index for event in events if event.type == "cleared"}
    alarms = [event for event in events if event.type == "alarm"]
    return [(alarm.index - first, ends.get(alarm.id, first + rows) - first) for alarm in alarms]


def columns(rows, times, **more):
    return {f"m{j}": column for j, column in enumerate(rows.T)} | ({} if times is None else {"time": times}) | more


def trained(train, train_times, arl):
    detector = Detector(arl=arl).fit(columns(train, train_times))
    return lambda rows, times: spans(detector.update_many(rows, time=times), len(rows))


def untrained(train, train_times, arl):
    detector = Detector.load("auto", arl=arl)
    detector.update_many(train, time=train_times)
    return lambda rows, times: spans(detector.update_many(rows, time=times), len(rows), len(train))


def rival(threshold):
    def pager(train, train_times, arl):
        def watch(rows, times):
            found = records.scores(np.r_[train, rows], None if times is None else np.r_[train_times, times])
            return records.alarms(found[len(train) :], threshold)

        return watch

    return pager


def as_one_model(folder):
    chosen = list(pages.recordings(folder))
    tables = [columns(one.train, one.train_times, service=[one.name] * len(one.train)) for one in chosen]
    detector = Detector(arl=pages.ARL).fit(
        {name: np.concatenate([t[name] for t in tables]) for name in tables[0]}, by="service"
    )
    found = []
    for one in chosen:
        detector.reset(one.name)
        found.append(
            pages.count(spans(detector.update_many(one.test, time=one.test_times), len(one.test)), one.incident)
        )
    return pages.summary(found)


def real():
    for folder in pages.SETS:
        chosen = list(pages.recordings(folder))
        for name, pager in (("trained", trained), ("auto", untrained), ("rival", rival(_RIVAL_THRESHOLDS[folder]))):
            found = pages.counts(pager, chosen)
            print(folder, name, pages.summary(found), "held-out half:", pages.summary(found[1::2]), flush=True)
    print("services as one model", as_one_model("services"))


def raised_by_auto(rows, times=None, arl=pages.ARL):
    return [
        event.index for event in Detector.load("auto", arl=arl).update_many(rows, time=times) if event.type == "alarm"
    ]


def nab():
    files = list(pages.nab_files())
    for arl in NAB_ARLS:
        scores = [pages.nab(lambda *file, arl=arl: raised_by_auto(*file, arl), part) for part in (files, files[1::2])]
        print(f"NAB, auto, ARL {arl}: {scores[0]}; held-out half: {scores[1]}", flush=True)

    def by_rival(*file):
        return [first for first, _ in records.alarms(records.scores(*file), _RIVAL_THRESHOLDS["nab"])]

    print("NAB, rival:", pages.nab(by_rival, files))


def unit(rng, rows, offset_sd=3.0):
    """Five correlated AR(1) features with offsets and spreads of their own; and those spreads."""
    shocks = np.sqrt(0.4) * rng.standard_normal((rows + 200, 1)) + np.sqrt(0.6) * rng.standard_normal((rows + 200, 5))
    spreads = rng.lognormal(0, 0.2, 5)
    return lfilter([np.sqrt(0.75)], [1, -0.5], shocks, axis=0)[200:] * spreads + rng.normal(0, offset_sd, 5), spreads


def fleet_table(units):
    names = np.repeat([f"unit-{number}" for number in range(len(units))], list(map(len, units)))
    return columns(np.concatenate(units), None, unit=names)


def unseen_units(seed, offset_sd, units=100):
    """Trained on 20 units of 500 rows: the realised ARL on others, and median delays for 1.5σ at rows 150 and 1,000."""
    rng = np.random.default_rng(seed)
    detector = Detector(arl=pages.ARL, on_alarm="restart")
    detector.fit(fleet_table([unit(rng, 500, offset_sd)[0] for _ in range(20)]), by="unit")

    def alarms(rows):
        detector.reset()
        return [event.index for event in detector.update_many(rows)]

    def delay(at, feature):
        rows, spreads = unit(rng, at + 400, offset_sd)
        rows[at:, feature] += 1.5 * spreads[feature]
        return next((row - at + 1 for row in alarms(rows) if row >= at), np.inf)

    false_alarms = sum(len(alarms(unit(rng, 5000, offset_sd)[0])) for _ in range(units))
    delays = [float(np.median([delay(at, trial % 5) for trial in range(units)])) for at in (150, 1000)]
    return {
        "baseline": detector.card.baseline.kind,
        "arl": round(5000 * units / max(false_alarms, 1)),
        "delays": delays,
    }


def fleet():
    for offset_sd in (0, 0.5, 3):
        print(
            f"fleet, offsets of {offset_sd}σ:",
            *(unseen_units(seed, offset_sd) for seed in range(5)),
            sep="\n  ",
            flush=True,
        )


def untrained_arl(rho, noise, width, rows, streams, seed=0):
    rng = np.random.default_rng([seed, round(100 * rho), noise == "gaussian", width])
    alarms = sum(len(raised_by_auto(protocols.autoregressive(rng, rows, width, rho, noise))) for _ in range(streams))
    return round(rows * streams / max(alarms, 1))


def ar():
    for rows, streams in ((100_000, 4), (20_000, 15), (3000, 100)):
        for width in (1, 5):
            for noise in ("gaussian", "t"):
                arls = [untrained_arl(rho, noise, width, rows, streams) for rho in (0, 0.5, 0.9, 0.99)]
                print(f"auto, streams of {rows:,} rows, {width} columns, {noise}, rho 0 to 0.99:", arls, flush=True)


def steps(at=5000):
    """A lasting step in one of five AR(1) columns with ρ = 0.5, watched by `auto` for 400 rows."""
    for arl in (2000, 10_000):
        for size in (1, 2, 3, 5):
            delays = []
            for seed in range(40):
                rows = protocols.autoregressive(np.random.default_rng(seed), at + 400, 5, 0.5)
                rows[at:, 0] += size * rows[:at, 0].std()
                delays += [row - at + 1 for row in raised_by_auto(rows, arl=arl) if row >= at][:1]
            print(f"auto, ARL {arl}, {size}σ: found {len(delays)} of 40; median delay {np.median(delays or np.inf)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, nab, fleet, ar, steps)}
    for name in sys.argv[1:] or parts:
        parts[name]()
