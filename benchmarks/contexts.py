"""A normal that depends on the hour or the load, and dirty training rows: python -m benchmarks.contexts [PART...]"""

import sys

import numpy as np

from benchmarks.baselines import columns
from benchmarks.protocols import autoregressive
from diffusum import Detector

ARL = 2000
DAY, WEEK = 288, 2016
MONDAY = 1_767_571_200
_SEEDS = range(5)


def noise(rng, rows):
    """Five features of variance 1, correlated by 0.4 with each other and by 0.5 with their last value."""
    x = np.sqrt(0.75) * autoregressive(rng, rows, 6, 0.5)
    return np.sqrt(0.4) * x[:, :1] + np.sqrt(0.6) * x[:, 1:]


def stamps(rows):
    return MONDAY + 300 * np.arange(rows)


def traffic(rng, rows, peak_hour=14):
    """A row every five minutes from a Monday's midnight, with a peak each day, quiet weekends and 4% noise."""
    hours, weekend = np.arange(rows) / 12, np.arange(rows) % WEEK >= 5 * DAY
    from_peak = (hours - peak_hour + 12) % 24 - 12
    level = np.exp(1.2 * np.exp(-(from_peak**2) / 16)) * (1 - 0.4 * weekend)
    return np.outer(level, [100, 40, 10, 5, 1]) * (1 + 0.04 * noise(rng, rows))


def machine(rng, rows):
    """Readings, and the load: off a fifth of the time, and else from 0.4 to 1, in spells of 40 to 200 rows."""
    spells = rows // 40 + 1
    load = np.repeat(rng.uniform(0.4, 1, spells) * (rng.random(spells) > 0.2), rng.integers(40, 200, spells))[:rows]
    on = load > 0
    usual = np.stack([100 * load, 20 + 30 * load**2, 5 * load**0.5, 10 * on + 40 * load**3, 2 + load], 1)
    return usual + np.outer(0.1 + 0.9 * on, [1, 0.5, 0.1, 0.6, 0.05]) * noise(rng, rows), load


def alarms(detector, rows, times=None):
    detector.reset()
    return [event.index for event in detector.update_many(rows, time=times) if event.type == "alarm"]


def delay(raised, at):
    return next((row - at + 1 for row in raised if row >= at), np.inf)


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


def after_dirt(seed, size, scattered, trials=100):
    """The mean delay for 3σ, when 80 of 4,000 training rows are off by `size` in that feature."""
    rng = np.random.default_rng(seed)
    x = noise(rng, 4000)
    x[np.random.default_rng(seed).choice(4000, 80, replace=False) if scattered else slice(1700, 1780), 0] += size
    detector = Detector(on_alarm="restart").fit(x)
    step = np.outer(np.arange(500) >= 100, [3, 0, 0, 0, 0])
    return round(np.mean([delay(alarms(detector, noise(rng, 500) + step), 100) for _ in range(trials)]).item(), 1)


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


def dirt():
    for scattered in (False, True):
        found = {
            size: np.median([after_dirt(s, size, scattered) for s in range(3)]).item() for size in (0, 3, 5, 7, 10, 1e4)
        }
        print("80 bad rows,", "scattered:" if scattered else "together:", found, flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (calendar, load, dirt)}
    for name in sys.argv[1:] or parts:
        parts[name]()
