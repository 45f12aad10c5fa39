"""The log-likelihood ratio Z_KL, the optimal statistic where both densities are known."""

import math

import torch
from torch import Tensor, nn

from diffusum.models.scores.base import ScoreModel
from diffusum.models.tensors import TensorLike, as_parameter, as_tensor


class LikelihoodRatio(nn.Module):
    """Z_KL(x) = log p̃₁(x) − log p̃∞(x) + offset, where the offset is log(C∞ / C₁) for the normalisers C."""

    def __init__(self, before: ScoreModel, after: ScoreModel, offset: TensorLike = 0.0) -> None:
        super().__init__()
        self.dimension = before.dimension
        self.before = before
        self.after = after
        self.offset = as_parameter(offset, "offset", ())

    @classmethod
    def estimated(cls, before: ScoreModel, after: ScoreModel, changed: TensorLike) -> "LikelihoodRatio":
        """The paper's estimate: C∞ / C₁ is the mean of p̃∞ / p̃₁ over `changed`, samples of P₁."""
        x = as_tensor(changed, "changed", (None, before.dimension))
        log_ratios = before.log_density(x) - after.log_density(x)
        return cls(before, after, torch.logsumexp(log_ratios, 0) - math.log(len(x)))

    def forward(self, x: Tensor) -> Tensor:
        """Z for rows [n, d], as [n]."""
        return self.after.log_density(x) - self.before.log_density(x) + self.offset
