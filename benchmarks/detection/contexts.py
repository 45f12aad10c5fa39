"""A normal that depends on the hour (calendar) or on a machine's load (load): the realised ARL and the delays."""

import numpy as np

from benchmarks.detection.alarms import alarms, delay
from benchmarks.support.arguments import chosen_sections
from benchmarks.support.synthetic import DAY, WEEK, columns, machine, stamps, traffic
from diffusum import Detector

ARL = 2000
_SEEDS = range(5)


def on_traffic(seed, timed=True, trials=40, weeks=40):
    """Four weeks to train. The realised ARL; and delays when all fall by 15% over an hour, and when one rises by 8%."""
    rng = np.random.default_rng(seed)
    detector = Detector(arl=ARL, on_alarm="restart").fit(
        columns(traffic(rng, 4 * WEEK), stamps(4 * WEEK) if timed else None)
    )

    def raised(x):
        return alarms(detector, x, stamps(len(x)) if timed else None)

    falls, rises = [], []
    for trial, at in enumerate(rng.integers(DAY, WEEK, trials)):
        fallen, risen = traffic(rng, at + 200), traffic(rng, at + 200)
        fallen[at:] *= 1 - 0.15 * np.arange(1, 201).clip(max=12)[:, None] / 12
        risen[at:, trial % 5] *= 1.08
        falls.append(delay(raised(fallen), at))
        rises.append(delay(raised(risen), at))
    arl = weeks * WEEK / max(len(raised(traffic(rng, weeks * WEEK))), 1)
    return round(arl), float(np.median(falls)), float(np.median(rises))


def on_machine(seed, with_load, trials=40, rows=80_000):
    """20,000 rows to train. The realised ARL; and the delay, in running rows, for 2σ in the fourth reading."""
    rng = np.random.default_rng(seed)

    def table(x, load):
        return columns(x, None) | ({"load": load} if with_load else {})

    detector = Detector(arl=ARL, on_alarm="restart").fit(table(*machine(rng, 20_000)), context=["load"] * with_load)
    delays = []
    for _ in range(trials):
        x, load = machine(rng, 1000)
        x[300:, 3] += 1.2 * (load[300:] > 0)
        delays.append(np.count_nonzero(load[300:][: int(min(delay(alarms(detector, table(x, load)), 300), 700))]))
    return round(rows / max(len(alarms(detector, table(*machine(rng, rows)))), 1)), float(np.median(delays))


def calendar():
    for timed in (True, False):
        print(
            "traffic,", "with times:" if timed else "without:", [on_traffic(seed, timed) for seed in _SEEDS], flush=True
        )


def load():
    for given in (True, False):
        print(
            "machine,",
            "with the load:" if given else "without:",
            [on_machine(seed, given) for seed in _SEEDS],
            flush=True,
        )


def main():
    sections = {"calendar": calendar, "load": load}
    for name in chosen_sections(sections, __doc__):
        sections[name]()
