"""The paper's two experiments, as numbers with standard errors: delay against ARL, and ROC curves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import msgspec
import numpy as np
import torch
from scipy import stats
from torch import Tensor, nn

from diffusum.core.arrays import Floats, compiled
from diffusum.models.diffusion import DiffusionStatistic
from diffusum.training.matrix_fit import Recipe, fit_matrix
from diffusum.training.paper.pairs import LEARNING_RATES, TITLES, paper_pair

BATCH_SIZES = (1, 5, 10, 25, 50, 100)
LLR, FISHER, PAPER, PATH = "LLR", "Fisher", "Diffusion, the paper's loss", "Diffusion, path loss"
ALPHA = 0.05
_LEVELS = np.linspace(0, 1, 201)
_THRESHOLDS = 24
_LONGEST_ARL = 2500


@dataclass(frozen=True)
class Effort:
    training_rows: int
    pool_rows: int
    """Fresh rows of each side, from which paths and batches are drawn with replacement."""
    paths: int
    step_share: float


FULL = Effort(100_000, 1_000_000, 10_000, 1.0)
QUICK = Effort(20_000, 50_000, 1000, 0.1)


class Curve(msgspec.Struct):
    """One point for each threshold. The errors are those of the mean over paths."""

    thresholds: list[float]
    arl: list[float]
    arl_error: list[float]
    delay: list[float]
    delay_error: list[float]

    def delay_at(self, arl: float) -> tuple[float, float]:
        """The delay at this ARL, and its standard error, which includes that of the ARL."""
        x, at = np.log(self.arl), math.log(arl)
        slope = np.interp(at + 0.5, x, self.delay) - np.interp(at - 0.5, x, self.delay)
        from_arl = slope * np.interp(at, x, np.divide(self.arl_error, self.arl))
        return float(np.interp(at, x, self.delay)), math.hypot(np.interp(at, x, self.delay_error), from_arl)


class Roc(msgspec.Struct):
    false_positive_rate: list[float]
    true_positive_rate: list[float]
    area: float
    area_error: float
    power: float
    """At α = 0.05."""
    power_error: float


class Result(msgspec.Struct):
    curve: Curve
    rocs: dict[int, Roc]
    mean_exp_z: float


def run_pair(name: str, effort: Effort, seed: int, say: Callable[[str], None]) -> dict[str, Result]:
    pair = paper_pair(name, seed)
    say(f"{TITLES[name]}: sampling")
    normal, changed = pair.sample(effort.training_rows, seed)
    pools = pair.sample(effort.pool_rows, seed + 1)

    def learned(recipe: Recipe) -> DiffusionStatistic:
        say(f"{TITLES[name]}: training m(X) by the {recipe.loss.replace('_', ' ')} loss")
        return fit_matrix(*pair, normal, changed, replace(recipe, steps=round(recipe.steps * effort.step_share)), seed)

    fisher, ratio = DiffusionStatistic(*pair), pair.likelihood_ratio(changed)
    paper = [learned(Recipe.paper(loss, LEARNING_RATES[name])) for loss in ("change_point", "hypothesis_test")]
    path = learned(Recipe.for_exact_scores())
    # For each method, the statistic of the stopping rule and that of the test.
    methods: dict[str, list[nn.Module]] = {LLR: [ratio], FISHER: [fisher], PAPER: [*paper], PATH: [path]}

    say(f"{TITLES[name]}: simulating")
    results = {}
    for method, statistics in methods.items():
        z = [[evaluate(statistic, pool) for pool in pools] for statistic in statistics]
        rocs = {size: roc(z[-1][0], z[-1][1], size, effort.paths, seed) for size in BATCH_SIZES}
        results[method] = Result(delay_curve(z[0][0], z[0][1], effort.paths, seed), rocs, float(np.exp(z[0][0]).mean()))
    return results


def evaluate(statistic: Callable[[Tensor], Tensor], x: Tensor) -> Floats:
    with torch.no_grad():
        return torch.cat([statistic(part) for part in torch.split(x, 2048)]).numpy()


def delay_curve(z0: Floats, z1: Floats, paths: int, seed: int) -> Curve:
    """ARL and delay (a change at the first row; the alarm's row counts) on independent draws from two pools of Z."""
    top = float(z0.std())
    while _passages(z0, np.array([top]), 200, seed).mean() < _LONGEST_ARL:
        top *= 1.1
    thresholds = np.linspace(top / 8, top, _THRESHOLDS)
    normal, changed = _passages(z0, thresholds, paths, seed), _passages(z1, thresholds, paths, seed + 1)
    columns = [(times.mean(0), times.std(0) / math.sqrt(paths)) for times in (normal, changed)]
    return Curve(thresholds.tolist(), *(column.tolist() for pair in columns for column in pair))


@compiled
def _passages(z: Floats, thresholds: Floats, paths: int, seed: int) -> Floats:
    """When each path's sum first reaches each of the rising thresholds, or a million rows if it hasn't by then."""
    np.random.seed(seed)
    times = np.full((paths, len(thresholds)), 1e6)
    at = 0
    for path in range(paths):
        total, reached = 0.0, 0
        for t in range(1, 1_000_000):
            # The pool's rows are independent, so a short run of them serves as well as single draws.
            at = np.random.randint(len(z)) if t % 8 == 1 else (at + 1) % len(z)
            total = max(0.0, total + z[at])
            while reached < len(thresholds) and total >= thresholds[reached]:
                times[path, reached] = t
                reached += 1
            if reached == len(thresholds):
                break
    return times


def roc(z0: Floats, z1: Floats, size: int, batches: int, seed: int) -> Roc:
    rng = np.random.default_rng(seed)
    normal, changed = (np.sort(z[rng.integers(len(z), size=(batches, size))].sum(1)) for z in (z0, z1))

    def power(level: Floats) -> Floats:
        return np.asarray(1 - np.searchsorted(changed, np.quantile(normal, 1 - level)) / batches)

    # DeLong's placements give the area and its error.
    beaten, beating = np.searchsorted(normal, changed) / batches, 1 - np.searchsorted(changed, normal) / batches
    area_error = math.sqrt((beaten.var() + beating.var()) / batches)
    # The threshold is itself estimated: its error in level carries over by the curve's slope.
    below, at, above = power(ALPHA + np.array([-1, 0, 1]) * stats.binom.std(batches, ALPHA) / batches)
    power_error = math.sqrt(at * (1 - at) / batches + ((above - below) / 2) ** 2)
    return Roc(_LEVELS.tolist(), power(_LEVELS).tolist(), float(beaten.mean()), area_error, float(at), power_error)
