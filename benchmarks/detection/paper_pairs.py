"""Learned detectors on the paper's pairs, beside the likelihood ratio.

Each delay is over the LLR CUSUM's, both at a realised ARL of 1000, on 500,000 fresh rows of each
side. Every seed draws new samples, and new weights for the GB-RBM. NaN means that `train` refused
the samples as too alike.
"""

import time
from collections import defaultdict

import numpy as np
import torch
from torch import nn

from benchmarks.support.arguments import chosen_sections
from diffusum import Detector, TrainingError
from diffusum.models import DiffusionStatistic
from diffusum.training import Recipe, Schedule, fit_matrix, paper_pair
from diffusum.training.descent import descend
from diffusum.training.paper.experiments import delay_curve, evaluate, roc
from diffusum.training.paper.pairs import NAMES

SEEDS = (0, 1, 2)


def classifier(normal, changed, seed):
    """The logit of a plain MLP, on standardised rows, with early stopping."""
    torch.manual_seed(seed)
    centre, spread = normal.mean(0), normal.std(0)
    network = nn.Sequential(nn.Linear(8, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 1)).double()

    def loss(net, x0, x1):
        return nn.functional.softplus(net(x0)).mean() + nn.functional.softplus(-net(x1)).mean()

    schedule = Schedule(steps=len(normal) // 20 + 200, batch_size=256, learning_rate=0.003)
    trained = descend(network, lambda _: True, loss, [(x - centre) / spread for x in (normal, changed)], schedule, seed)
    return lambda x: trained((x - centre) / spread)[:, 0]


def measure(name, seed):
    pair = paper_pair(name, seed)
    fresh, (normal, changed) = pair.sample(500_000, 100 + seed), pair.sample(100_000, seed)

    def delay(z):
        return delay_curve(*map(np.ascontiguousarray, z), 10_000, seed).delay_at(1000)[0]

    def scored(statistic):
        return [evaluate(statistic, x) for x in fresh]

    optimal = scored(pair.likelihood_ratio(changed))
    best = delay(optimal)
    yield "LLR delay, rows", best
    yield "Fisher", delay(scored(DiffusionStatistic(*pair))) / best
    yield (
        "true scores, learned m",
        delay(scored(fit_matrix(*pair, normal, changed, Recipe.for_exact_scores(), seed))) / best,
    )
    for rows in (20_000, 2000):
        started = time.perf_counter()
        detector = Detector(arl=1000, only_known=True, on_alarm="restart", seed=seed)
        try:
            detector.fit(normal[:rows].numpy(), changed[:rows].numpy())
        except TrainingError:
            detector = None
        seconds = time.perf_counter() - started
        ours = delay([detector.score_samples(x.numpy())[:, 0] for x in fresh]) if detector else np.nan
        yield f"train, {rows:,}", ours / best
        yield f"MLP classifier, {rows:,}", delay(scored(classifier(normal[:rows], changed[:rows], seed))) / best
        if rows == 20_000:
            yield "  seconds to train", seconds
            yield "  realised ARL over 1000", len(fresh[0]) / len(detector.update_many(fresh[0].numpy())) / 1000
            level, power = (
                np.mean([r.reject for r in detector.test(x[:200_000].numpy(), batch_size=10)]) for x in fresh
            )
            yield "  level at 0.05, n = 10", level
            yield "  power less Neyman-Pearson's", power - roc(*optimal, 10, 200_000, seed).power


def main():
    for name in chosen_sections(NAMES, __doc__):
        table = defaultdict(list)
        for seed in SEEDS:
            for label, value in measure(name, seed):
                table[label].append(value)
        print(name)
        for label, values in table.items():
            print(
                f"  {label:32} {np.nanmean(values):8.3f}   ({', '.join(f'{value:.3f}' for value in values)})",
                flush=True,
            )
