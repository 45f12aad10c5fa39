"""Statistics for unknown changes where normal is not one Gaussian: on and off, recipes, curved relations.

With a learned score s₀, an offset a in sensor j has s₁(x) = s₀(x − a·e_j). Within one component of a
mixture, whose covariance is V, the diffusion statistic with the local m(x) = V^½ is

    Z = a·g − a²/2,        g = −s₀(x)_j / √(V⁻¹)_jj

with a in units of what the other features don't explain there. The bank of `unknown.py` is the case of one component.
"""

import torch
from torch import Tensor, nn

from diffusum.models.conditionals import Conditionals
from diffusum.models.tensors import TensorLike, as_tensor
from diffusum.models.torchscript import exported
from diffusum.models.unknown import Signals


class Mixture(nn.Module):
    """Gaussians with `log_weights` [K], `means` [K, d] and `precisions` [K, d, d]. Calling it gives the score."""

    def __init__(self, log_weights: TensorLike, means: TensorLike, precisions: TensorLike) -> None:
        super().__init__()
        self.log_weights, self.means = nn.Buffer(as_tensor(log_weights)), nn.Buffer(as_tensor(means))
        self.precisions = nn.Buffer(as_tensor(precisions))
        log_heights = self.log_weights + torch.logdet(self.precisions) / 2
        self.log_heights = nn.Buffer(log_heights.unsqueeze(1), persistent=False)
        self.units = nn.Buffer(self.precisions.diagonal(dim1=1, dim2=2).rsqrt().unsqueeze(1), persistent=False)

    def _components(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each component's responsibility [K, n, 1], negative score [K, n, d] and squared distance [K, n, 1]."""
        offsets = x.unsqueeze(0) - self.means.unsqueeze(1)
        pulls = torch.bmm(offsets, self.precisions)
        squares = (offsets * pulls).sum(2).clamp(min=0)
        return torch.softmax(self.log_heights - squares / 2, 0).unsqueeze(2), pulls, squares.unsqueeze(2)

    def forward(self, x: Tensor) -> Tensor:
        shares, pulls, _ = self._components(x)
        return -(shares * pulls).sum(0)

    @exported
    def channels(self, x: Tensor) -> Tensor:
        """[n, d + 1]: g for each feature, and the row's distance from its component."""
        shares, pulls, squares = self._components(x)
        return (shares * torch.cat([pulls * self.units, squares.sqrt()], 2)).sum(0)


class LocalChanges(nn.Module):
    """Z_k = slope_k · signal[source_k] + intercept_k, on the level of the features `read`. NaN if one is missing.

    `mixture` is the learned score, of either kind. Bundles store it under that name.
    """

    def __init__(
        self,
        mixture: Mixture | Conditionals,
        read: TensorLike,
        signals: Signals,
        source: TensorLike,
        slope: TensorLike,
        intercept: TensorLike,
    ) -> None:
        super().__init__()
        self.mixture, self.signals = mixture, signals
        self.read, self.source = nn.Buffer(as_tensor(read).long()), nn.Buffer(as_tensor(source).long())
        self.slope, self.intercept = nn.Buffer(as_tensor(slope)), nn.Buffer(as_tensor(intercept))

    def forward(self, planes: Tensor) -> Tensor:
        planes = planes.index_select(2, self.read)
        signals: Tensor = self.signals(self.mixture.channels(planes[:, 0]).t(), planes.permute(1, 2, 0))
        z = signals.t().index_select(1, self.source) * self.slope + self.intercept
        return torch.where(planes[:, -1].amin(1, keepdim=True) > 0, z, torch.nan)
