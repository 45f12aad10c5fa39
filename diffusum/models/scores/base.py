"""What every score model offers."""

import torch
from torch import Tensor, nn

from diffusum.errors import InputError
from diffusum.models.metropolis import metropolis_hastings


class ScoreModel(nn.Module):
    """A distribution on ℝᵈ, known through its score. Rows x are [n, d]."""

    dimension: int

    def forward(self, x: Tensor) -> Tensor:
        """The score ∇ log p(x), [n, d]."""
        raise NotImplementedError

    def score_and_curvature(self, x: Tensor, mt: Tensor) -> tuple[Tensor, Tensor]:
        """The score, and tr(mᵀ J m) for its Jacobian J, which is never built.

        `mt` holds mᵀ: [n, w, d], or [1, w, d] for a constant. The curvature is [n], or [1] if constant.
        """
        raise NotImplementedError

    def log_density(self, x: Tensor) -> Tensor:
        """log p(x) up to a constant, [n]."""
        raise InputError("This model has a score but no density.")

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """`count` independent rows, by Metropolis-Hastings unless the model has an exact sampler."""
        generator = torch.Generator().manual_seed(seed)
        return metropolis_hastings(self.log_density, self.starting_points(count, generator), generator)

    def starting_points(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.randn(count, self.dimension, dtype=torch.float64, generator=generator)
