"""What naming a fault gains, through a real service.

The fault moves 8 correlated features by 0.5σ each, some up and some down. Three incidents of 300 rows are named.
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from benchmarks.support.arguments import take_no_arguments
from benchmarks.support.processes import Replica
from benchmarks.support.synthetic import fleet_table
from diffusum import Detector
from diffusum.client import Client

ARL = 2000
_WIDTH, _ONSET, _FAULT_ROWS, _TRIALS = 8, 1000, 300, 200
_FAULT = 0.5 * np.array([1, -1, 1, 1, -1, 1, -1, -1])


def unit(rng, rows, faulty=slice(0)):
    """AR(1) features that share one factor, with offsets and spreads of their own."""
    shape = (rows + 200, _WIDTH)
    shocks = np.sqrt(0.4) * rng.standard_normal((shape[0], 1)) + np.sqrt(0.6) * rng.standard_normal(shape)
    x = lfilter([np.sqrt(0.75)], [1, -0.5], shocks, axis=0)[200:]
    x[faulty] += _FAULT
    return x * rng.lognormal(0, 0.2, _WIDTH) + rng.normal(0, 3, _WIDTH)


def name_three(client, rng):
    """An operator names the first alarm of each of three faulty units."""
    named = 0
    while named < 3:
        stream, rows = f"unit-{rng.integers(2**62)}", unit(rng, _ONSET + 600, slice(_ONSET, _ONSET + _FAULT_ROWS))
        events = client.send(stream, rows, model="fleet")
        for alarm in [one for one in events if one.type == "alarm" and 0 <= one.index - _ONSET < _FAULT_ROWS][:1]:
            client.feedback(stream, alarm.id, "fault", "wear")
            named += 1


def on_unseen_units(detector, seed):
    """The share of runs whose first alarm has the name, the median delay, and the realised ARL."""
    rng, firsts = np.random.default_rng([seed, 1]), []

    def alarms(rows):
        detector.reset()
        return detector.update_many(rows)

    for _ in range(_TRIALS):
        raised = alarms(unit(rng, _ONSET + _FAULT_ROWS, slice(_ONSET, None)))
        firsts.append(next((alarm for alarm in raised if alarm.index >= _ONSET), None))
    delay = np.median([alarm.index - _ONSET + 1 if alarm else np.inf for alarm in firsts])
    false_alarms = sum(len(alarms(unit(rng, 5000))) for _ in range(60))
    named = np.mean([bool(alarm) and alarm.change == "wear" for alarm in firsts])
    return {"named": named.item(), "delay": delay.item(), "arl": round(300_000 / max(false_alarms, 1))}


def main():
    take_no_arguments(__doc__)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        normal = fleet_table([unit(rng, 500) for _ in range(20)])
        before = Detector(arl=ARL, on_alarm="restart").fit(normal, by="unit")
        with tempfile.TemporaryDirectory() as scratch:
            before.save(Path(scratch, "models", "fleet"))
            with Replica(scratch, Path(scratch, "models")) as replica, Client(replica.url) as client:
                name_three(client, rng)
                after = Detector(arl=ARL, on_alarm="restart").fit(normal, by="unit", changed_from=replica.url)
        rows = [change.rows for change in after.card.changes]
        print("before", on_unseen_units(before, seed), "after", on_unseen_units(after, seed), "rows", rows, flush=True)
