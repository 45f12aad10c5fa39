"""The multivariate Gaussian."""

import math

import torch
from torch import Tensor, nn

from diffusum.models.scores.base import ScoreModel
from diffusum.models.tensors import TensorLike, as_tensor, checked_inverse
from diffusum.models.torchscript import exported


class Gaussian(ScoreModel):
    """N(μ, Σ), with score −Σ⁻¹(x − μ) and Jacobian −Σ⁻¹.

    >>> Gaussian([1.0], [[4.0]])(torch.tensor([[3.0]], dtype=torch.float64)).item()
    -0.5
    """

    def __init__(self, mean: TensorLike, covariance: TensorLike) -> None:
        super().__init__()
        self.mean = nn.Buffer(as_tensor(mean, "mean", (None,)))
        self.dimension = d = len(self.mean)
        self.covariance = nn.Buffer(as_tensor(covariance, "covariance", (d, d)))
        self.precision = nn.Buffer(checked_inverse(self.covariance, "covariance"), persistent=False)
        self.log_normaliser = 0.5 * (d * math.log(2 * math.pi) + float(torch.logdet(self.covariance)))

    def forward(self, x: Tensor) -> Tensor:
        return (self.mean - x) @ self.precision

    def score_and_curvature(self, x: Tensor, mt: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward(x), -((mt @ self.precision) * mt).sum((1, 2))

    @exported
    def log_density(self, x: Tensor) -> Tensor:
        """Normalised."""
        return 0.5 * (self.forward(x) * (x - self.mean)).sum(1) - self.log_normaliser

    def sample(self, count: int, seed: int = 0) -> Tensor:
        return self.starting_points(count, torch.Generator().manual_seed(seed))

    def starting_points(self, count: int, generator: torch.Generator) -> Tensor:
        noise = super().starting_points(count, generator)
        rows: Tensor = self.mean + noise @ torch.linalg.cholesky(self.covariance).T
        return rows
