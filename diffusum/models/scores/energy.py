"""A neural energy model: a Gaussian times the exponential of a network with one hidden layer."""

import torch
from torch import Tensor
from torch.nn import functional

from diffusum.models.scores.base import ScoreModel
from diffusum.models.scores.gaussian import Gaussian
from diffusum.models.tensors import TensorLike, as_parameter
from diffusum.models.torchscript import exported


class NeuralEnergy(ScoreModel):
    """log p(x) = log N(x; μ, Σ) + Σ_h a_h softplus(W_h·x + b_h), up to a constant.

    With σ = sigmoid(W x + b), the network adds (a ⊙ σ) W to the Gaussian's score and
    Σ_h a_h σ'_h ‖W_h m‖² to its curvature. Softplus grows linearly, so p can always be normalised.
    """

    def __init__(self, base: Gaussian, weight: TensorLike, bias: TensorLike, amplitude: TensorLike) -> None:
        super().__init__()
        self.base = base
        self.dimension = base.dimension
        self.weight = as_parameter(weight, "weight", (None, base.dimension))
        self.bias = as_parameter(bias, "bias", (len(self.weight),))
        self.amplitude = as_parameter(amplitude, "amplitude", (len(self.weight),))

    def forward(self, x: Tensor) -> Tensor:
        active = torch.sigmoid(functional.linear(x, self.weight, self.bias))
        return self.base.forward(x) + (self.amplitude * active) @ self.weight

    def score_and_curvature(self, x: Tensor, mt: Tensor) -> tuple[Tensor, Tensor]:
        score, curvature = self.base.score_and_curvature(x, mt)
        active = torch.sigmoid(functional.linear(x, self.weight, self.bias))
        push = self.amplitude * active
        reach = (mt @ self.weight.t()).square().sum(1)
        return score + push @ self.weight, curvature + (push * (1 - active) * reach).sum(1)

    @exported
    def log_density(self, x: Tensor) -> Tensor:
        # Softplus turns linear above its threshold; at the default of 20 that errs by 2e-9.
        hidden = functional.softplus(functional.linear(x, self.weight, self.bias), 1.0, 40.0)
        return self.base.log_density(x) + hidden @ self.amplitude

    def starting_points(self, count: int, generator: torch.Generator) -> Tensor:
        return self.base.starting_points(count, generator)
