"""A model trained on some units of a simulated fleet, and run on others: the realised ARL and the delays."""

import numpy as np
from scipy.signal import lfilter

from benchmarks.detection import incidents
from benchmarks.support.arguments import take_no_arguments
from benchmarks.support.synthetic import fleet_table
from diffusum import Detector


def unit(rng, rows, offset_sd=3.0):
    """Five correlated AR(1) features with offsets and spreads of their own; and those spreads."""
    shocks = np.sqrt(0.4) * rng.standard_normal((rows + 200, 1)) + np.sqrt(0.6) * rng.standard_normal((rows + 200, 5))
    spreads = rng.lognormal(0, 0.2, 5)
    return lfilter([np.sqrt(0.75)], [1, -0.5], shocks, axis=0)[200:] * spreads + rng.normal(0, offset_sd, 5), spreads


def unseen_units(seed, offset_sd, units=100):
    """Trained on 20 units of 500 rows: the realised ARL on others, and median delays for 1.5σ at rows 150 and 1,000."""
    rng = np.random.default_rng(seed)
    detector = Detector(arl=incidents.ARL, on_alarm="restart")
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


def main():
    take_no_arguments(__doc__)
    for offset_sd in (0, 0.5, 3):
        print(
            f"fleet, offsets of {offset_sd}σ:",
            *(unseen_units(seed, offset_sd) for seed in range(5)),
            sep="\n  ",
            flush=True,
        )
