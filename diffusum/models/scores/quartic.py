"""The paper's quartic exponential family."""

import torch
from torch import Tensor, nn

from diffusum.models.scores.base import ScoreModel
from diffusum.models.tensors import TensorLike, as_tensor, checked_inverse
from diffusum.models.torchscript import exported


class Quartic(ScoreModel):
    """log p(x) = −(x² − μ)ᵀ Σ⁻¹ (x² − μ), up to a constant, with x² taken entry by entry.

    With r = Σ⁻¹(x² − μ), the score is −4 r ⊙ x and its Jacobian −4 diag(r) − 8 diag(x) Σ⁻¹ diag(x).
    """

    def __init__(self, mean: TensorLike, covariance: TensorLike) -> None:
        super().__init__()
        self.mean = nn.Buffer(as_tensor(mean, "mean", (None,)))
        self.dimension = d = len(self.mean)
        self.covariance = nn.Buffer(as_tensor(covariance, "covariance", (d, d)))
        self.precision = nn.Buffer(checked_inverse(self.covariance, "covariance"), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return -4 * ((x * x - self.mean) @ self.precision) * x

    def score_and_curvature(self, x: Tensor, mt: Tensor) -> tuple[Tensor, Tensor]:
        r = (x * x - self.mean) @ self.precision
        stretched = mt * x.unsqueeze(1)
        diagonal = (mt.square().sum(1) * r).sum(1)
        return -4 * r * x, -4 * diagonal - 8 * ((stretched @ self.precision) * stretched).sum((1, 2))

    @exported
    def log_density(self, x: Tensor) -> Tensor:
        excess = x * x - self.mean
        return -((excess @ self.precision) * excess).sum(1)

    def starting_points(self, count: int, generator: torch.Generator) -> Tensor:
        spread = torch.sqrt(self.mean.clamp(min=0) + 0.25 * self.covariance.diagonal().sqrt())
        return super().starting_points(count, generator) * spread
