"""The statistics tried for a known change, simplest first.

Score models fitted apart have errors that don't cancel in δ = s0 − s1. So every candidate shares
what it can between the sides and fits their difference directly. All work on rows whitened by the
pooled covariance V, where m = V^½ is the identity.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from diffusum.core.arrays import Floats
from diffusum.models.diffusion import DiffusionStatistic
from diffusum.models.matrices import ConstantMatrix
from diffusum.models.scores.energy import NeuralEnergy
from diffusum.models.scores.gaussian import Gaussian
from diffusum.training.descent import Schedule, descend
from diffusum.training.logistic import fit_logistic
from diffusum.training.matrix_fit import Recipe, fit_statistic
from diffusum.training.score_matching import matching_loss, untrained_energy

_MOST_SPREAD_AXES = 16
_WIDEST_NETWORK = 8
_ENERGY_UNITS = 32


@dataclass(frozen=True)
class Pair:
    """Whitened samples of both sides, centred between them."""

    normal: Floats
    changed: Floats
    feature_axes: Floats
    """[d, d] the direction of each original feature, one a column."""
    seed: int


@dataclass(frozen=True)
class Candidate:
    name: str
    fit: Callable[[Pair], DiffusionStatistic]
    linear: bool = False


def _mean_shift(pair: Pair) -> DiffusionStatistic:
    width = pair.normal.shape[1]
    return _gaussians(pair.changed.mean(0) - pair.normal.mean(0), np.zeros((width, width)), 0.0)


def _tilt(pair: Pair, axes: Floats) -> DiffusionStatistic:
    """Gaussians whose means differ, and whose spreads differ along `axes`, by the logistic loss."""
    sides = [np.hstack([y, (y @ axes) ** 2]) for y in (pair.normal, pair.changed)]
    centre = (sides[0].mean(0) + sides[1].mean(0)) / 2
    unit = np.sqrt(sum(np.mean((side - centre) ** 2, axis=0) for side in sides) / 2) + 1e-9
    for side in sides:
        side -= centre
        side /= unit
    # The penalty is a prior of variance about 1/2 on each weight.
    weights, intercept = fit_logistic(sides[0], sides[1], 1 / min(map(len, sides)))
    weights /= unit
    width = len(axes)
    return _gaussians(weights[:width], (axes * weights[width:]) @ axes.T, intercept - float(centre @ weights))


def _spread_axes(pair: Pair) -> Floats:
    """The directions along which the two covariances differ most."""
    difference = np.atleast_2d(np.cov(pair.changed.T) - np.cov(pair.normal.T))
    values, vectors = np.linalg.eigh(difference)
    axes: Floats = vectors[:, np.argsort(-np.abs(values))[:_MOST_SPREAD_AXES]]
    return axes


def _gaussians(b: Floats, a: Floats, constant: float) -> DiffusionStatistic:
    """Two Gaussians and a constant m for which Z(y) = constant + b·y + yᵀA y.

    Their precisions are I ± εA/2 and m = I/√ε, where ε is small enough to keep both positive definite.
    """
    eye = np.eye(len(b))
    epsilon = 1 / max(1.0, float(np.abs(np.linalg.eigvalsh(a)).max()))
    sides = []
    for sign in (1, -1):
        spread = np.linalg.inv(eye + sign * epsilon * a / 2)
        sides.append(Gaussian(-sign * epsilon / 2 * spread @ b, (spread + spread.T) / 2))
    return DiffusionStatistic(sides[0], sides[1], ConstantMatrix(eye / epsilon**0.5), constant + np.trace(a))


GAUSSIANS = (
    Candidate("Gaussians with one covariance, m = V^½", _mean_shift, linear=True),
    Candidate("Gaussians with a fitted shift, m = V^½", lambda pair: _tilt(pair, pair.feature_axes[:, :0]), True),
    Candidate("Gaussians with a spread for each feature, m = V^½", lambda pair: _tilt(pair, pair.feature_axes)),
    Candidate("Gaussians with two covariances, m = V^½", lambda pair: _tilt(pair, _spread_axes(pair))),
)


def networks(base: Candidate) -> tuple[Candidate, Candidate]:
    """The networks to try after `base`, the best of the Gaussians."""

    def with_network(pair: Pair) -> DiffusionStatistic:
        start = base.fit(pair)
        size = float(start.matrix(torch.zeros(1, start.dimension))[0, 0, 0])
        return fit_statistic(start, *_tensors(pair), _recipe(pair), pair.seed, size)

    return (
        Candidate(base.name.replace("m = V^½", "network m(X)"), with_network),
        Candidate("neural energies with shared hidden units, network m(X)", _energies),
    )


def _energies(pair: Pair) -> DiffusionStatistic:
    """Score matching finds hidden units for both sides; the logistic loss then tunes them along with m."""
    bases = _mean_shift(pair)
    sides = nn.ModuleList(
        untrained_energy(Gaussian(side.mean, side.covariance), _ENERGY_UNITS, pair.seed)
        for side in (bases.before, bases.after)
        if isinstance(side, Gaussian)
    )
    sides[1].weight, sides[1].bias = sides[0].weight, sides[0].bias

    def loss(models: list[NeuralEnergy], *batches: Tensor) -> Tensor:
        return torch.stack([matching_loss(model, x, "auto") for model, x in zip(models, batches, strict=True)]).sum()

    schedule = Schedule(steps=400, batch_size=256, learning_rate=0.03)
    before, after = descend(sides, lambda _: True, loss, _tensors(pair), schedule, pair.seed)
    assert isinstance(before, NeuralEnergy)
    assert isinstance(after, NeuralEnergy)
    return fit_statistic(DiffusionStatistic(before, after), *_tensors(pair), _recipe(pair), pair.seed, scores_too=True)


def _recipe(pair: Pair) -> Recipe:
    rows, width = min(len(pair.normal), len(pair.changed)), pair.normal.shape[1]
    return Recipe(steps=min(800, 200 + rows // 8), batch_size=256, width=min(width, _WIDEST_NETWORK), patience=6)


def _tensors(pair: Pair) -> tuple[Tensor, Tensor]:
    return torch.from_numpy(pair.normal), torch.from_numpy(pair.changed)
