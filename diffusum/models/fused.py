"""Z_m for two Gaussians and a network m, rearranged for speed. It is exact, and tested against the general form.

δ and s̄ = (s0 + s1)/2 are affine in x, so they share the hidden layer's matrix product. Since m is affine
in the hidden layer σ and J is constant, tr(mᵀ J m) is a quadratic in σ, whose cost doesn't grow with d.
The other terms are a d×w matrix dotted with m, and rows run along the last axis, where sums vectorise:

    Z = Σ_ij m_ij [ δ_i (mᵀs̄ + ∇·m)_j + Σ_k (∂_i m_kj) δ_k ] + σ·(Q σ + q) + a constant
"""

import torch
from torch import Tensor, nn

from diffusum.models.diffusion import DiffusionStatistic
from diffusum.models.matrices import NetworkMatrix
from diffusum.models.scores.gaussian import Gaussian

_BLOCK_VALUES = 100_000  # of the largest intermediate, since larger ones are fetched from the kernel anew for each call


class _Fused(nn.Module):
    def __init__(self, before: Gaussian, after: Gaussian, m: NetworkMatrix, offset: float) -> None:
        super().__init__()
        self.width, self.dimension, self.hidden = m.w2.shape
        self.block_rows = max(_BLOCK_VALUES // (self.width * self.hidden), 64)
        jacobian = after.precision - before.precision
        pull0, pull1 = before.precision @ before.mean, after.precision @ after.mean

        def kept(tensor: Tensor) -> Tensor:
            return nn.Buffer(tensor.detach().clone(memory_format=torch.contiguous_format), persistent=False)

        self.weight = kept(torch.cat([m.w1, jacobian, -(before.precision + after.precision) / 2]))
        self.bias = kept(torch.cat([m.b1, pull0 - pull1, (pull0 + pull1) / 2])[:, None])
        w2, b2 = m.w2.detach().transpose(0, 1), m.b2.detach().T  # [d, w, hidden] and [d, w]
        turned = (jacobian @ w2.flatten(1)).view(-1, self.hidden)
        self.w2 = kept(torch.cat([w2.flatten(0, 1), turned.T @ w2.flatten(0, 1)]))
        self.b2 = kept(torch.cat([b2.flatten(), 2 * b2.flatten() @ turned])[:, None])
        self.offset = offset + float((jacobian @ b2 * b2).sum())
        self.w2_by_unit = kept(w2.permute(2, 1, 0).flatten(0, 1))
        self.w1 = kept(m.w1.T)
        self.divergence = kept((m.w2 * m.w1.T).sum(1))

    def forward(self, x: Tensor) -> Tensor:
        if x.size(0) <= self.block_rows or not x.is_cpu:
            return self._block(x)
        blocks = (x.size(0) + self.block_rows - 1) // self.block_rows
        # An odd size, since columns that lie a power of two apart compete for the same cache lines.
        return torch.cat([self._block(block) for block in torch.split(x, (x.size(0) + blocks - 1) // blocks | 1)])

    def _block(self, x: Tensor) -> Tensor:
        n, w, d = x.size(0), self.width, self.dimension
        active, delta, middle = torch.split(torch.addmm(self.bias, self.weight, x.t()), [self.hidden, d, d])
        terms = torch.addmm(self.b2, self.w2, active.sigmoid_())
        m = terms[: d * w].view(d, w, n)
        terms[d * w :].mul_(active)
        slope = torch.addcmul(active, active, active, value=-1.0)
        along_delta = (m * middle.unsqueeze(1)).sum(0).addmm_(self.divergence, slope)
        by_unit = (self.w2_by_unit @ delta).view(self.hidden, w, n).mul_(slope.unsqueeze(1))
        bracket = (self.w1 @ by_unit.view(self.hidden, w * n)).view(d, w, n)
        m.mul_(bracket.addcmul_(along_delta, delta.unsqueeze(1)))
        return terms.sum(0) + self.offset


def fastest_form(statistic: nn.Module) -> nn.Module:
    """A module that computes the same as `statistic` does now. It doesn't follow later changes to it."""
    if type(statistic) is DiffusionStatistic:
        before, after, m = statistic.before, statistic.after, statistic.matrix
        # By exact type, since a subclass may compute something else.
        if type(before) is Gaussian and type(after) is Gaussian and type(m) is NetworkMatrix:
            return _Fused(before, after, m, float(statistic.offset))
    return statistic
