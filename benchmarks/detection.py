"""Detection on normal rows alone, with default options: python -m benchmarks.detection [PROTOCOL...]"""

import resource
import sys
import time

import numpy as np

from benchmarks import protocols
from diffusum import Detector


def diffusum(runs, arl):
    detector = Detector(arl=arl, on_alarm="restart").fit(list(runs))

    def detect(rows):
        detector.reset()
        return [event.index for event in detector.update_many(rows)]

    return detect


def ar():
    for noise in ("gaussian", "t"):
        for rho in protocols.AR_RHOS:
            arls = sorted(round(protocols.realised_arl(diffusum, rho, noise, seed)) for seed in range(10))
            print(f"AR(1) {noise:8} rho {rho:5}: {sum(333 <= arl <= 1000 for arl in arls)} of 10 in range", arls)


def explanation(rho, models=5, runs=100):
    """A 2σ step of either sign in one of 20 features. Runs with an alarm before the step are left out."""
    named, directed, errors, delays = [], [], [], []
    for seed in range(models):
        rng = np.random.default_rng(seed)
        draw = protocols.correlated(rng, 20, rho)
        detector = Detector().fit(draw(5000))
        for _ in range(runs):
            rows, feature, sign = draw(700), rng.integers(20), rng.choice([-1, 1])
            rows[100:, feature] += 2 * sign
            detector.reset()
            events = detector.update_many(rows)
            if events and events[0].index < 100:
                continue
            first = events[0].features[0] if events else None
            named.append(bool(first) and first.name == f"x{feature + 1}")
            directed.append(named[-1] and first.direction == ("up" if sign > 0 else "down"))
            errors.append(abs(events[0].onset - 100) if events else np.inf)
            delays.append(events[0].index - 99 if events else np.inf)
    return {
        "named_first": float(np.mean(named)),
        "with_direction": float(np.mean(directed)),
        "onset_error": float(np.median(errors)),
        "delay": float(np.median(delays)),
    }


def training_cost(rows):
    x = protocols.correlated(np.random.default_rng(0), 50, 0.8)(rows)
    started = time.perf_counter()
    Detector().fit(x)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"training on {rows:,} rows of 50 features: {time.perf_counter() - started:.0f} s, peak {peak_gb:.1f} GB")


def main(names):
    for name in names or ("cost", "tep", "wine", "skab", "explanation", "ar"):
        if name == "ar":
            ar()
        elif name == "explanation":
            for rho in (0, 0.5, 0.9):
                print(f"2σ step, rho {rho}:", explanation(rho))
        elif name == "cost":
            training_cost(100_000)
            training_cost(1_000_000)
        else:
            print(name, getattr(protocols, name)(diffusum))
        sys.stdout.flush()


if __name__ == "__main__":
    main(sys.argv[1:])
