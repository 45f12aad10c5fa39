"""A user's own torch module as a score model, differentiated exactly by autograd."""

import copy
from typing import Optional

import torch
from torch import Tensor, nn

from diffusum.errors import InputError
from diffusum.models.scores.base import ScoreModel
from diffusum.models.torchscript import compile_foreign, exported


def _pull_back(y: Tensor, x: Tensor, direction: Tensor, differentiable: bool) -> Tensor:
    """directionᵀ ∂y/∂x, which is zero where y doesn't depend on x."""
    if not y.requires_grad:
        return torch.zeros_like(x)
    directions: list[Optional[Tensor]] = [direction]  # noqa: UP045 (TorchScript's spelling)
    gradient: Optional[Tensor] = torch.autograd.grad(  # noqa: UP045
        [y], [x], directions, True, differentiable, allow_unused=True
    )[0]
    return torch.zeros_like(x) if gradient is None else gradient


class ModuleScore(ScoreModel):
    """Wraps a module that maps rows [n, d] to scores [n, d], or to an unnormalised log density [n].

    The module is copied, in float64 and in evaluation mode, and must treat each row by itself.
    The curvature costs one backward pass for each column of m.
    """

    def __init__(self, module: nn.Module, dimension: int, gives: str = "score") -> None:
        super().__init__()
        if gives not in ("score", "log_density"):
            raise InputError(f"gives must be 'score' or 'log_density', not {gives!r}.")
        self.dimension = dimension
        self.gives = gives
        module = copy.deepcopy(module).double().eval()
        example = torch.linspace(-1, 1, 3 * dimension, dtype=torch.float64).reshape(3, dimension)
        shape = list(module(example).shape)
        if shape not in ([[3, dimension]] if gives == "score" else [[3], [3, 1]]):
            raise InputError(f"The module's output for 3 rows has shape {shape}, which is not a {gives}.")
        self.module = compile_foreign(module, example)
        self.requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        return self.score_and_curvature(x, x.new_zeros(1, 0, x.size(1)))[0]

    def score_and_curvature(self, x: Tensor, mt: Tensor) -> tuple[Tensor, Tensor]:
        training = torch.is_grad_enabled()
        torch.set_grad_enabled(True)
        leaf = x.detach().clone().requires_grad_(True)
        score: Tensor = self.module(leaf)
        if self.gives == "log_density":
            score = _pull_back(score, leaf, torch.ones_like(score), True)
        curvature = x.new_zeros(x.size(0))
        for j in range(mt.size(1)):
            column = mt[:, j].expand_as(x)
            curvature = curvature + (_pull_back(score, leaf, column, training) * column).sum(1)
        torch.set_grad_enabled(training)
        return (score, curvature) if training else (score.detach(), curvature.detach())

    @exported
    def log_density(self, x: Tensor) -> Tensor:
        if self.gives != "log_density":
            raise InputError("This module gives a score but no density.")
        height: Tensor = self.module(x)
        return height.reshape(-1)
