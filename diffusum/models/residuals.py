"""The relations between features, for a `moving` model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from diffusum.core.arrays import Floats
from diffusum.models.tensors import TensorLike, as_tensor


class Residuals(nn.Module):
    """Planes [n, 4, d] → P x, what the other features don't explain of each; NaN where it is missing.

    It is minus the score of the Gaussian with precision P. An offset a in feature j has the diffusion
    statistic a · (P x)_j plus a constant, and each stream learns that constant and a scale for itself.
    """

    def __init__(self, precision: TensorLike) -> None:
        super().__init__()
        self.precision = nn.Buffer(as_tensor(precision, "precision", (None, None)))

    def forward(self, planes: Tensor) -> Tensor:
        return torch.where(planes[:, -1] > 0, planes[:, 0] @ self.precision, torch.nan)


def on_host(module: nn.Module) -> Callable[[Floats], Floats]:
    """The same for a scripted module or not, without the cost of calling torch."""
    residuals: Any = module
    precision = residuals.precision.numpy()
    return lambda planes: np.where(planes[:, -1] > 0, planes[:, 0] @ precision, np.nan)
