"""Learns the statistic for one known change: tries the candidates, simplest first, on held-out rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, special, stats

from diffusum.bundle.manifest import Learned
from diffusum.core.arrays import Flags, Floats
from diffusum.detectors.dependence import dependence
from diffusum.errors import TrainingError
from diffusum.models.diffusion import DiffusionStatistic
from diffusum.models.statistic import KnownChange
from diffusum.preprocess.conditioner import INNOVATION, LEVEL, PRESENCE
from diffusum.training.candidates import GAUSSIANS, Candidate, Pair, networks
from diffusum.training.covariance import choose_shrinkage, covariance, whitening
from diffusum.training.logistic import logistic_losses, recalibration
from diffusum.training.samples import FOLDS, folds, outside, winsorised

PLANE_NAMES = {LEVEL: "level", INNOVATION: "innovation"}

# In standard errors. Cross-validated statistics scatter more than their nominal error, and several are tried.
_TOLD_APART = 4.5
_CLEARLY_BETTER = 2.0
_NOTHING_TO_GAIN = 0.02  # at this loss nearly every changed row alarms by itself
_MOST_FITTED_CELLS = 3_000_000
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Member:
    """A statistic ready for the bank, with its Z on rows that it was not fitted to."""

    module: KnownChange
    normal: Floats
    changed: Floats
    record: Learned
    scale: float
    """By how much it was scaled down from a likelihood ratio."""


@dataclass(frozen=True)
class _Trial:
    candidate: Candidate
    z0: Floats
    z1: Floats

    def losses(self) -> tuple[Floats, Floats]:
        # A row without evidence has Z = 0 whatever the recalibration.
        slope, intercept = recalibration(self.z0[self.z0 != 0], self.z1[self.z1 != 0])
        return logistic_losses(*(np.where(z == 0, 0, slope * z + intercept) for z in (self.z0, self.z1)))

    def loss(self) -> float:
        return float(sum(part.mean() for part in self.losses()) / 2)

    def beats(self, other: "_Trial") -> bool:
        """On the rows that this one was tried on, which are the first of the other's."""
        other = _Trial(other.candidate, other.z0[: len(self.z0)], other.z1[: len(self.z1)])
        gains = [theirs - ours for theirs, ours in zip(other.losses(), self.losses(), strict=True)]
        return _standard_score(*gains) > _CLEARLY_BETTER and other.loss() - self.loss() > 1e-4

    def tells_apart(self) -> bool:
        ranks = stats.rankdata(np.r_[self.z0, self.z1])
        return _standard_score(-ranks[: len(self.z0)], ranks[len(self.z0) :]) > _TOLD_APART


def _standard_score(first: Floats, second: Floats) -> float:
    """The sum of two series' means, over its standard error."""
    variance = sum(x.var() * dependence(x[:, None])[0][0] / len(x) for x in (first, second))
    return float((first.mean() + second.mean()) / np.sqrt(variance + 1e-300))


class _CrossValidation:
    """Fits candidates to one plane of the two samples."""

    def __init__(self, normal: Floats, changed: Floats, plane: int, columns: Flags, seed: int) -> None:
        self.sides, self.plane, self.columns, self.seed = (normal, changed), plane, columns, seed
        self.values = [winsorised(side[:, plane][:, columns]) for side in self.sides]
        self.usable = []
        for side in self.sides:
            seen = side[:, PRESENCE][:, columns] >= (1 if plane == LEVEL else 2)
            # Filled-in values would shrink a spread, so complete rows are preferred while there are plenty.
            self.usable.append(seen.all(1) if seen.all(1).mean() > 0.5 else seen.any(1))
        within = [x[usable] - x[usable].mean(0) for x, usable in zip(self.values, self.usable, strict=True)]
        self.shrinkage = max(choose_shrinkage(x) for x in within)

    def fit(self, candidate: Candidate, without: int | None = None) -> KnownChange:
        samples = []
        for x, usable in zip(self.values, self.usable, strict=True):
            kept = usable if without is None else usable & outside(folds(len(x))[without], len(x))
            kept = kept if kept.sum() > 5 else usable
            samples.append(x[kept][:: -(-int(kept.sum()) * x.shape[1] // _MOST_FITTED_CELLS)])
        centre = (samples[0].mean(0) + samples[1].mean(0)) / 2
        pooled = covariance(np.vstack([x - x.mean(0) for x in samples]), self.shrinkage)
        whitener = whitening(pooled)
        axes = np.linalg.inv(whitener) / np.sqrt(pooled.diagonal())
        normal, changed = ((x - centre) @ whitener for x in samples)
        statistic = candidate.fit(Pair(normal, changed, axes, self.seed))
        projection = np.zeros((len(self.columns), len(whitener)))
        projection[self.columns] = whitener
        return KnownChange(statistic, self.plane, projection, -centre @ whitener, 1.0, candidate.linear)

    def trial(self, candidate: Candidate, first_fold: _Trial | None = None, upto: int = FOLDS) -> _Trial:
        parts = [[first_fold.z0, first_fold.z1]] if first_fold else []
        for fold in range(len(parts), upto):
            module = self.fit(candidate, fold)
            parts.append([evaluate(module, side[folds(len(side))[fold]]) for side in self.sides])
        return _Trial(candidate, np.concatenate([z0 for z0, _ in parts]), np.concatenate([z1 for _, z1 in parts]))


def learn(
    normal: Floats, changed: Floats, plane: int, columns: Flags, network: bool, seed: int, say: Callable[[str], None]
) -> Member | None:
    """The best statistic on one plane of the conditioned samples, or None if none tells them apart.

    With `network`, only candidates whose m is a network may win.
    """
    validation = _CrossValidation(normal, changed, plane, columns, seed)
    say(f"Gaussians, on the {PLANE_NAMES[plane]}")
    trials = [validation.trial(candidate) for candidate in GAUSSIANS]
    losses = {trial.candidate.name: trial.loss() for trial in trials}
    best = trials[0]
    for trial in trials[1:]:
        # The simpler candidate gets the benefit of the doubt only if it shows a change at all.
        if trial.beats(best) or (trial.loss() < best.loss() and not best.tells_apart()):
            best = trial

    # A network is tried on one fold, and on the others only if it wins there.
    for candidate in networks(best.candidate):
        if losses[best.candidate.name] < _NOTHING_TO_GAIN and not network:
            break
        say(candidate.name)
        first = validation.trial(candidate, upto=1)
        if network or first.beats(best):
            trial = validation.trial(candidate, first)
            losses[candidate.name] = trial.loss()
            best, network = trial if network or trial.beats(best) else best, False
        else:
            rival = _Trial(best.candidate, best.z0[: len(first.z0)], best.z1[: len(first.z1)])
            losses[candidate.name] = losses[best.candidate.name] + first.loss() - rival.loss()
    if not best.tells_apart():
        return None

    module = validation.fit(best.candidate)
    slope, intercept = recalibration(best.z0[best.z0 != 0], best.z1[best.z1 != 0])
    assert isinstance(module.statistic, DiffusionStatistic)
    module.statistic.offset.add_(intercept / slope)
    z0, z1 = (np.where(z == 0, 0, slope * z + intercept) for z in (best.z0, best.z1))
    return bounded(module.rescaled(slope), z0, z1, best.candidate.name, losses)


def bounded(module: KnownChange, z0: Floats, z1: Floats, name: str, losses: dict[str, float]) -> Member:
    """Scale the statistic down until the condition of the paper's ARL theorem holds on held-out rows.

    Z_km = k² Z_m allows that. It also puts all members on one scale, so that one threshold is fair to all.
    """
    scale = _bounded_scale(z0)
    record = Learned(PLANE_NAMES[module.plane], name, losses, float(np.exp(scale * z0).mean()))
    return Member(module.rescaled(scale), scale * z0, scale * z1, record, scale)


def evaluate(module: KnownChange, planes: Floats) -> Floats:
    with torch.no_grad():
        parts = [module(part)[:, 0] for part in torch.split(torch.from_numpy(planes), _ROWS_AT_ONCE)]
    return torch.cat(parts).nan_to_num().clamp(-1e9, 1e9).numpy()


def _bounded_scale(z: Floats) -> float:
    """The largest λ ≤ 1 with mean exp(λZ) ≤ 1 over normal z, lowered further if its rows are dependent."""
    if z.mean() >= 0:
        raise TrainingError("The statistic does not drift down on the normal rows, so it would alarm on them.")

    def excess(log_scale: float) -> float:
        return float(special.logsumexp(np.exp(log_scale) * z) - np.log(len(z)))

    gaussian = float(-2 * z.mean() / (z.var() + 1e-300))
    lowest = np.log(min(gaussian, 1.0) * 1e-4)
    scale = 1.0 if excess(0) <= 0 else float(np.exp(optimize.brentq(excess, lowest, 0))) * (1 - 1e-9)
    inflation = float(dependence(z[:, None])[0][0])
    return min(scale, gaussian / inflation) if inflation > 1 else scale
