"""What release d518528 wrote: a bundle of each baseline, a store of streams, and its events on seeded inputs.

`record` runs under that release's own code, so this file may use only the public API. Nothing here may be
changed to make a test pass.
"""

import json
import sys
from pathlib import Path

import msgspec
import numpy as np
import pandas

from benchmarks.support.processes import Replica
from diffusum import Detector
from tests.support.fleet import LEAK, stepped, table, unit
from tests.support.plant import named
from tests.support.web import client

COMMIT = "d518528"
START_S, STEP_S = 1_772_409_600, 900
BUNDLES = ("shared", "own", "moving", "columns", "fleet_calendar", "min_rows")
MODELS = (*BUNDLES, "auto")
SERVED = ("shared", "own", "moving", "auto")
POLICIES = ("latch", "restart")
# The row at which the release hands each stream over.
SITUATIONS = {"learning": 40, "calm": 1990, "incident": 2040, "paused": 1990, "false_alarm": 2250, "accepted": 2060}
SERVED_ROWS = 3000


def _times(first, rows):
    return START_S + STEP_S * np.arange(first, first + rows)


def _with_calendar(x, first):
    times = _times(first, len(x))
    return named(x * (1 + 0.1 * np.sin(2 * np.pi * times / 86400))[:, None]).assign(time=times)


def _with_columns(x, first):
    """A context, a counter, an angle and a category, beside a daily pattern."""
    rng = np.random.default_rng(first)
    load = np.repeat(rng.uniform(0, 1, len(x)), 20)[: len(x)]
    frame = _with_calendar(x + 3 * x[:50].std(0) * load[:, None], first)
    heading = (350 + 15 * rng.normal(size=len(x))) % 360
    mode = rng.choice(["auto", "manual"], len(x), p=[0.8, 0.2])
    return frame.assign(load=load, energy=np.cumsum(rng.uniform(4, 6, len(x))), heading=heading, mode=mode)


def _train(folder):
    normal = table({f"p{number}": unit(number, 0, 1500) for number in range(4)})
    leak = {"leak": table({"p0": unit(0, 1, 400, LEAK)})}
    daily = pandas.concat(_with_calendar(unit(n, 0, 1500), 0).assign(pump=f"p{n}") for n in range(3))
    one = named(unit(1, 0, 3000))
    detectors = {
        "shared": Detector(baseline="shared").fit(one, {"leak": named(unit(1, 1, 400, LEAK))}),
        "own": Detector(baseline="own").fit(normal, leak, by="pump"),
        "moving": Detector(baseline="moving").fit(normal, leak, by="pump"),
        "columns": Detector(baseline="shared").fit(
            _with_columns(unit(1, 0, 3000), 0), context="load", kind={"heading": "angle", "mode": "category"}
        ),
        "fleet_calendar": Detector(baseline="own").fit(daily, by="pump"),
        "min_rows": Detector(baseline="shared", min_rows=3).fit(one),
    }
    for name, detector in detectors.items():
        detector.save(folder / name)


def _eventful(name):
    """Overlapping steps, a leak, a stuck sensor, an outage, scattered missing values and a gap in time."""
    steps = (0, 9, 1200, 1500), (2, -14, 1300, 1400), (1, 2, 1700, 1850), (2, -2, 1700, 1850), (0, 12, 2700, 3400)
    x = unit(1, 2, 3400, stepped(3400, *steps))
    x[2000:2100, 1] = x[1999, 1]
    x[2200:2260, 2] = np.nan
    x[2400:2500, 0][np.random.default_rng(0).random(100) < 0.4] = np.nan
    if name == "columns":
        frame = _with_columns(x, 3000)
        frame.loc[600:620, "load"], frame.loc[800:805, "mode"] = 7.0, "test"
    else:
        frame = _with_calendar(x, 3000) if name == "fleet_calendar" else named(x).assign(time=_times(3000, len(x)))
    return frame.drop(index=range(900, 950))


def offline_events(folder, name, policy):
    """Of one stream, whose last step is accepted soon after it begins."""
    path = name if name == "auto" else folder / "models" / name
    detector, rows = Detector.load(path, arl=2000, on_alarm=policy, stream="p1"), _eventful(name)
    events = detector.update_many(rows[:2690]) + detector.accept() + detector.update_many(rows[2690:])
    return json.loads(msgspec.json.encode(events))


def _served_rows():
    """Flow is far too high from row 2,020 to 2,100, and again from 2,600."""
    return unit(1, 3, SERVED_ROWS, stepped(SERVED_ROWS, (0, 14, 2020, 2100), (0, 14, 2600, 2680)))


def _send(http, stream, start, stop):
    events, x = [], _served_rows()
    for at in range(start, stop, 97):
        part = x[at : min(at + 97, stop)]
        body = {"x": named(part).to_dict("records"), "seq": at, "time": _times(at, len(part)).tolist()}
        events += http.post(f"/v1/streams/{stream}/observations", json=body).raise_for_status().json()["events"]
    return events


def _begin(http, stream, model, situation):
    path, stop = f"/v1/streams/{stream}", SITUATIONS[situation]
    http.put(path, json={"model": model, "arl": 100_000}).raise_for_status()
    events = _send(http, stream, 0, stop)
    if situation == "paused":
        http.post(f"{path}/pause", json={"for_s": 30 * 86400}).raise_for_status()
    elif situation == "accepted":
        http.post(f"{path}/accept").raise_for_status()
    elif situation == "false_alarm":
        alarm = next(event for event in events if event["index"] >= 2020)
        http.post(f"{path}/feedback", json={"incident": alarm["id"], "verdict": "false_alarm"}).raise_for_status()


def carry_on(http, stream, situation):
    """The stream's state and history as it was handed over, and its events from there on."""
    path, start = f"/v1/streams/{stream}", SITUATIONS[situation]
    found = {"state": http.get(path).json(), "history": http.get(f"{path}/history").json()}
    if situation == "paused":
        _send(http, stream, start, start := start + 10)
        http.post(f"{path}/pause", json={"for_s": 0}).raise_for_status()
    return found | {"events": _send(http, stream, start, SERVED_ROWS), "end": http.get(path).json()}


def record(folder):
    """Each stored stream has a twin, which the release itself takes to the end."""
    _train(folder / "models")
    offline = {f"{name}-{policy}": offline_events(folder, name, policy) for name in MODELS for policy in POLICIES}
    served = {}
    with Replica(folder, folder / "models", folder / "source") as replica, client(replica) as http:
        for model in SERVED:
            for situation in SITUATIONS:
                stream = f"{model}-{situation}"
                for name in (stream, f"{stream}-twin"):
                    _begin(http, name, model, situation)
                served[stream] = carry_on(http, f"{stream}-twin", situation)
    (folder / "recorded.json").write_text(json.dumps({"offline": offline, "served": served}))


if __name__ == "__main__":
    record(Path(sys.argv[1]))
