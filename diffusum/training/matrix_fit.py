"""Learns m(X) for two given score models."""

from dataclasses import dataclass
from typing import get_args

import torch
from torch import Tensor, nn

from diffusum.errors import InputError
from diffusum.models.diffusion import DiffusionStatistic
from diffusum.models.matrices import ConstantMatrix, NetworkMatrix
from diffusum.models.scores.base import ScoreModel
from diffusum.models.tensors import TensorLike, as_tensor
from diffusum.training.covariance import covariance, whitening
from diffusum.training.descent import Schedule, descend
from diffusum.training.losses import LossName, log_mean_exp, loss_of, path_integral

_PROBE_ROWS = 5000


@dataclass(frozen=True, kw_only=True)
class Recipe(Schedule):
    """How m(X) is built and trained."""

    loss: LossName = "logistic"
    alpha: float = 10.0
    """The weight of the penalty in the paper's two losses."""
    hidden: int = 36
    width: int | None = None
    """w, the number of columns of m; d if None."""
    warm_start: bool = True
    """Start from m = V^½ and train in whitened coordinates; otherwise start from a random network."""
    gain: float = 0.1
    """The constant that multiplies the network's output."""

    @classmethod
    def paper(cls, loss: LossName = "change_point", learning_rate: float = 0.04) -> "Recipe":
        """The paper's settings. Its rates are 0.04 (Gaussian), 0.01 (GB-RBM) and 0.035 (quartic).

        It gives no batch size or number of steps; those here are enough for its three pairs.
        """
        return cls(
            loss=loss, learning_rate=learning_rate, weight_decay=1e-5, warm_start=False,
            anneal=False, validation=0.0, steps=800, batch_size=2048,
        )  # fmt: skip

    @classmethod
    def for_exact_scores(cls) -> "Recipe":
        """The path loss, which has no sampling noise and so needs neither large batches nor early stopping."""
        return cls(loss="path", steps=3000, batch_size=128, learning_rate=0.03, gain=0.3, validation=0.0)


def fit_matrix(
    before: ScoreModel,
    after: ScoreModel,
    normal: TensorLike,
    changed: TensorLike,
    recipe: Recipe | None = None,
    seed: int = 0,
) -> DiffusionStatistic:
    """Z_m with a network m(X) trained on samples [n, d] of each side. The score models stay as they are."""
    shape = (None, before.dimension)
    samples = as_tensor(normal, "normal", shape), as_tensor(changed, "changed", shape)
    return fit_statistic(DiffusionStatistic(before, after), *samples, recipe or Recipe(), seed)


@torch.no_grad()
def fit_statistic(
    start: DiffusionStatistic,
    normal: Tensor,
    changed: Tensor,
    recipe: Recipe,
    seed: int,
    size: float | None = None,
    scores_too: bool = False,
) -> DiffusionStatistic:
    """Replace the m of `start` by a trained network that begins at `size` · V^½; None finds a size."""
    if recipe.loss not in get_args(LossName):
        raise InputError(f"loss must be one of {', '.join(get_args(LossName))}, not {recipe.loss!r}.")
    trainee = _Trainee(start, normal[:_PROBE_ROWS], changed[:_PROBE_ROWS], recipe, seed, size)

    def trained(name: str) -> bool:
        if name == "statistic.offset":
            return recipe.loss == "logistic"
        return name.startswith("network.") or (scores_too and not name.startswith("statistic.matrix."))

    samples = [normal, changed]
    if recipe.loss == "path":
        samples = [torch.column_stack([x, path_integral(start, x, normal.mean(0))]) for x in samples]
    result = descend(trainee, trained, _Trainee.loss, samples, recipe, seed).finished()
    if recipe.loss in ("offset", "path"):
        result.offset.sub_(log_mean_exp(torch.cat([result(x) for x in torch.split(normal, _PROBE_ROWS)])))
    return result


class _Trainee(nn.Module):
    """m(x) = start + gain · V^½ · network(whitened x), in which Adam's steps have a natural size.

    All of that folds into one plain NetworkMatrix, which is what is trained through and exported.
    """

    def __init__(
        self, start: DiffusionStatistic, normal: Tensor, changed: Tensor, recipe: Recipe, seed: int, size: float | None
    ) -> None:
        super().__init__()
        d, x = start.dimension, torch.cat([normal, changed])
        self.recipe = recipe
        self.network = NetworkMatrix.random(d, recipe.width, recipe.hidden, 1.0, seed)
        centre, whitener, origin = x.new_zeros(d), torch.eye(d, dtype=x.dtype), torch.zeros_like(self.network.b2)
        root = whitener
        if recipe.warm_start:
            centre = x.mean(0)
            within = torch.cat([normal - normal.mean(0), changed - changed.mean(0)])
            whitener = torch.from_numpy(whitening(covariance(within.numpy(), 1e-6)))
            root = torch.linalg.inv(whitener)
            differences = (start.before(x) - start.after(x)) @ root.T
            # With fewer columns than features, keep the directions in which the two scores differ most.
            axes = torch.linalg.eigh(differences.T @ differences)[1].flip(1).T
            root = root * (size or _starting_size(start, root, normal, changed))
            origin[:d] = axes[: len(origin)] @ root
        self.centre, self.whitener = nn.Buffer(centre), nn.Buffer(whitener)
        self.root, self.origin = nn.Buffer(root * recipe.gain), nn.Buffer(origin)
        self.statistic = DiffusionStatistic(start.before, start.after, NetworkMatrix(**self._weights()), start.offset)

    def _weights(self) -> dict[str, Tensor]:
        w1 = self.network.w1 @ self.whitener.T
        return {
            "w1": w1,
            "b1": self.network.b1 - w1 @ self.centre,
            "w2": self.root.T @ self.network.w2,
            "b2": self.origin + self.network.b2 @ self.root,
        }

    def forward(self, normal: Tensor, changed: Tensor) -> Tensor:
        return loss_of(self.recipe.loss, self.statistic, normal, changed, self.recipe.alpha)

    def loss(self, normal: Tensor, changed: Tensor) -> Tensor:
        folded = {f"statistic.matrix.{name}": value for name, value in self._weights().items()}
        loss: Tensor = torch.func.functional_call(self, folded, (normal, changed), tie_weights=False)
        return loss

    def finished(self) -> DiffusionStatistic:
        self.statistic.matrix = NetworkMatrix(**self._weights())
        return self.statistic


def _starting_size(start: DiffusionStatistic, root: Tensor, normal: Tensor, changed: Tensor) -> float:
    """The k at which Z_km = k² Z_m has a likelihood ratio's proportions: a gap in means equal to its variance."""
    statistic = DiffusionStatistic(start.before, start.after, ConstantMatrix(root.T))
    gap = float(statistic.pointwise_divergence(normal).mean() + statistic.pointwise_divergence(changed).mean())
    variance = float(statistic(normal).var() + statistic(changed).var()) / 2
    return float((gap / variance) ** 0.5) if variance > 0 else 1.0
