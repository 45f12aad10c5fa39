"""A learned score and a learned m(X), for features that are curved functions of others.

The score's j-th part is that of x_j given the other features, since they don't depend on x_j otherwise. So it can be
learned by regression. A network of radial basis functions gives that conditional's mean μ_j and spread σ_j, and

    s₀(x)_j = −(x_j − μ_j(x)) / σ_j(x)²,        m(x) = diag σ(x)

The diffusion statistic against an offset of a spreads in sensor j is then a·g − a²/2, with g = −(mᵀs₀)_j.
"""

import torch
from torch import Tensor, nn

from diffusum.models.tensors import TensorLike, as_tensor
from diffusum.models.torchscript import exported


class Conditionals(nn.Module):
    """For J `targets` among d features, each with H units. Calling it gives their score [n, J].

    A unit is exp(−‖x @ projection − centre‖²), with `projections` [J, d, P] and `centres` [J, H, P]. The mean and the
    log spread are linear in x and the units, by `linear` [J, d, O], `weights` [J, H, O] and `biases` [J, 1, O].
    `limits` [2, J, 1] keep the log spread within what training saw. Further outputs are how far fits to parts of the
    rows differ from the mean. Their squares add to the variance, so it is wide where training had few rows.
    """

    def __init__(
        self,
        targets: TensorLike,
        projections: TensorLike,
        centres: TensorLike,
        linear: TensorLike,
        weights: TensorLike,
        biases: TensorLike,
        limits: TensorLike,
    ) -> None:
        super().__init__()
        self.targets = nn.Buffer(as_tensor(targets).long())
        self.projections, self.centres, self.linear, self.weights, self.biases, self.limits = (
            nn.Buffer(as_tensor(part)) for part in (projections, centres, linear, weights, biases, limits)
        )

    def _misses(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """x_j − μ_j and σ_j, both [J, n]."""
        inputs = torch.matmul(x, self.projections)
        squares = inputs.square().sum(2, keepdim=True) + self.centres.square().sum(2).unsqueeze(1)
        units = torch.baddbmm(squares, inputs, self.centres.transpose(1, 2), beta=-1, alpha=2).clamp(-50, 0).exp()
        outputs = torch.baddbmm(torch.matmul(x, self.linear) + self.biases, units, self.weights)
        log_spreads = torch.clamp(outputs[:, :, 1], self.limits[0], self.limits[1])
        variances = (2 * log_spreads).exp() + outputs[:, :, 2:].square().sum(2)
        return x.index_select(1, self.targets).t() - outputs[:, :, 0], variances.sqrt()

    def forward(self, x: Tensor) -> Tensor:
        misses, spreads = self._misses(x)
        return -(misses / spreads.square()).t()

    @exported
    def channels(self, x: Tensor) -> Tensor:
        """[n, J] g for each target."""
        misses, spreads = self._misses(x)
        return (misses / spreads).t()
