"""The Gauss-Bernoulli restricted Boltzmann machine, with a full covariance as in the paper."""

import torch
from torch import Tensor, nn

from diffusum.models.scores.base import ScoreModel
from diffusum.models.scores.energy import NeuralEnergy
from diffusum.models.scores.gaussian import Gaussian
from diffusum.models.tensors import TensorLike, as_tensor
from diffusum.models.torchscript import exported

_MOST_ENUMERATED_UNITS = 16


class GaussBernoulliRBM(ScoreModel):
    """log p(x) = −½ (x − μ)ᵀΣ⁻¹(x − μ) + Σ_h softplus(φ + WᵀΣ⁻¹x)_h, up to a constant. W is d×h.

    It is a mixture of 2ʰ Gaussians N(μ + W u, Σ), u ∈ {0, 1}ʰ, which gives exact samples for small h.
    """

    def __init__(self, mean: TensorLike, covariance: TensorLike, weight: TensorLike, bias: TensorLike) -> None:
        super().__init__()
        base = Gaussian(mean, covariance)
        self.dimension = base.dimension
        self.mean = nn.Buffer(base.mean)
        self.covariance = nn.Buffer(base.covariance)
        self.weight = nn.Buffer(as_tensor(weight, "weight", (self.dimension, None)))
        self.bias = nn.Buffer(as_tensor(bias, "bias", (self.weight.size(1),)))
        self.energy = NeuralEnergy(base, self.weight.T @ base.precision, self.bias, torch.ones_like(self.bias))

    def forward(self, x: Tensor) -> Tensor:
        return self.energy.forward(x)

    def score_and_curvature(self, x: Tensor, mt: Tensor) -> tuple[Tensor, Tensor]:
        return self.energy.score_and_curvature(x, mt)

    @exported
    def log_density(self, x: Tensor) -> Tensor:
        return self.energy.log_density(x)

    def log_normaliser(self) -> float:
        """log ∫ exp(log_density), summed over the 2ʰ components."""
        return float(self._components()[1].logsumexp(0))

    def sample(self, count: int, seed: int = 0) -> Tensor:
        if len(self.bias) > _MOST_ENUMERATED_UNITS:
            return super().sample(count, seed)
        generator = torch.Generator().manual_seed(seed)
        shifts, log_weights = self._components()
        chosen = torch.multinomial(log_weights.softmax(0), count, replacement=True, generator=generator)
        return self.starting_points(count, generator) + shifts[chosen]

    def starting_points(self, count: int, generator: torch.Generator) -> Tensor:
        return self.energy.starting_points(count, generator)

    def _components(self) -> tuple[Tensor, Tensor]:
        units = len(self.bias)
        u = (torch.arange(2**units)[:, None] >> torch.arange(units) & 1).double()
        shifts = u @ self.weight.T
        return shifts, u @ self.bias + (shifts @ self.energy.base.precision * (self.mean + shifts / 2)).sum(1)
