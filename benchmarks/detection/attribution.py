"""How often an alarm names the feature that changed and its direction, and how well it dates the onset."""

import numpy as np

from benchmarks.support.arguments import take_no_arguments
from benchmarks.support.synthetic import correlated
from diffusum import Detector


def attribution(rho, models=5, runs=100):
    """A 2σ step of either sign in one of 20 features. Runs with an alarm before the step are left out."""
    named, directed, errors, delays = [], [], [], []
    for seed in range(models):
        rng = np.random.default_rng(seed)
        draw = correlated(rng, 20, rho)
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


def main():
    take_no_arguments(__doc__)
    for rho in (0, 0.5, 0.9):
        print(f"2σ step, rho {rho}:", attribution(rho), flush=True)
