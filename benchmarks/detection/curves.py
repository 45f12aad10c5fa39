"""Readings that are curved functions of a load that the model isn't given: the realised ARL, and the delay for 2σ.

Each shape gives (rows, where the machine runs, each reading's noise). The fault is an offset in one reading while the
machine runs, and the delay counts those rows only.
"""

import argparse

import numpy as np

from benchmarks.detection.alarms import alarms, delay
from benchmarks.support.synthetic import autoregressive
from diffusum import Detector

ARL = 2000
_ONSET, _HORIZON = 200, 900


def _spells(rng, rows, shortest=40, longest=200):
    """Uniform numbers, each held for a while."""
    count = rows // shortest + 1
    return np.repeat(rng.random(count), rng.integers(shortest, longest + 1, count))[:rows]


def _noisy(rng, means, running, sizes, rho=0.5):
    noise = autoregressive(rng, len(means), means.shape[1], rho, "gaussian")
    return means + noise / noise.std(0) * sizes, running, sizes


def fan(rng, rows, noise=0.01, spell=(40, 200), rho=0.5):
    """Off 30% of the time, and else at half to full speed. The readings go as its powers ½ to 3."""
    draw = _spells(rng, rows, *spell)
    speed = np.where(draw < 0.3, 0, 0.5 + (draw - 0.3) / 1.4)
    return _noisy(rng, speed[:, None] ** [0.5, 1, 1.5, 2, 3], speed > 0, np.full(5, noise), rho)


def pump(rng, rows):
    """Two settings, a speed and a valve, move six readings."""
    speed, valve = 0.5 + _spells(rng, rows, 10, 60) / 2, 0.3 + 0.7 * _spells(rng, rows, 10, 60)
    flow, head = speed * valve, speed**2 * (1 - 0.6 * valve**2)
    means = np.c_[speed, valve, flow, head, speed**3 * np.sqrt(valve), flow * head]
    return _noisy(rng, means, speed > 0, np.full(6, 0.003))


def turbine(rng, rows):
    """A wind that drifts, a power curve that saturates, and ten sensors that have nothing to do with it."""
    drift = autoregressive(rng, rows, 1, 0.98, "gaussian")[:, 0]
    wind = 8 * np.exp(0.35 * drift / drift.std())
    power = 1 / (1 + np.exp(9 - wind))
    means = np.c_[np.zeros((rows, 10)), wind, np.minimum(wind, 11), np.maximum(wind - 11, 0), power]
    return _noisy(rng, means, wind > 0, np.r_[np.ones(10), 0.03, 0.03, 0.03, 0.01])


SHAPES = {
    "fan": fan,
    "fan with little noise": lambda rng, rows: fan(rng, rows, noise=0.002),
    "fan whose speed jumps at every row": lambda rng, rows: fan(rng, rows, noise=0.003, spell=(1, 1), rho=0),
    "pump": pump,
    "turbine": turbine,
}


def measured(shape, seed, training_rows=20_000, trials=30, rows=60_000):
    """The realised ARL, and the median delay for an offset in the last reading."""
    rng = np.random.default_rng(seed)
    detector, delays = Detector(arl=ARL, on_alarm="restart").fit(shape(rng, training_rows)[0]), []
    for trial in range(trials):
        x, running, noise = shape(rng, _ONSET + _HORIZON)
        x[_ONSET:, -1] += (-1) ** trial * 2 * noise[-1] * running[_ONSET:]
        delays.append(np.count_nonzero(running[_ONSET:][: int(min(delay(alarms(detector, x), _ONSET), _HORIZON))]))
    return round(rows / max(len(alarms(detector, shape(rng, rows)[0])), 1)), float(np.median(delays))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="how many, from 0; by default %(default)s")
    parser.add_argument("--rows", type=int, default=20_000, help="to train on; by default %(default)s")
    options = parser.parse_args()
    for name, shape in SHAPES.items():
        print(f"{name}:", [measured(shape, seed, options.rows) for seed in range(options.seeds)], flush=True)
