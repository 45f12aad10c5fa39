"""The diffusion statistic Z_m (Moushegian, Banerjee and Tarokh, arXiv 2506.16089), in closed form."""

import torch
from torch import Tensor, nn

from diffusum.errors import InputError
from diffusum.models.matrices import ConstantMatrix, Matrix
from diffusum.models.scores.base import ScoreModel
from diffusum.models.scores.gaussian import Gaussian
from diffusum.models.tensors import TensorLike, as_parameter


def project(mt: Tensor, y: Tensor) -> Tensor:
    """mᵀy for each row, [n, w]."""
    if mt.size(0) == 1:
        return y @ mt[0].t()
    return (mt * y.unsqueeze(1)).sum(2)


class DiffusionStatistic(nn.Module):
    """Z_m(x) = S_m(x, P∞) − S_m(x, P₁), where S_m(x, P) = ½‖mᵀs‖² + ∇·(m mᵀ s), plus an offset.

    With scores s0 (before) and s1 (after), δ = s0 − s1, its Jacobian J and v = mᵀδ:

        Z = ½ v·mᵀ(s0 + s1) + Σ_ij (∂_i m_ij) v_j + Σ_ijk m_ij (∂_i m_kj) δ_k + tr(mᵀ J m)

    Without `matrix`, m = I and this is the Fisher statistic Z_F.

    >>> z = DiffusionStatistic(Gaussian([0.0], [[1.0]]), Gaussian([1.0], [[1.0]]))
    >>> z(torch.tensor([[2.0]], dtype=torch.float64)).item()  # the log-likelihood ratio, x − ½
    1.5
    """

    def __init__(
        self, before: ScoreModel, after: ScoreModel, matrix: Matrix | None = None, offset: TensorLike = 0.0
    ) -> None:
        super().__init__()
        self.dimension = before.dimension
        self.before = before
        self.after = after
        self.matrix = ConstantMatrix.identity(self.dimension) if matrix is None else matrix
        self.offset = as_parameter(offset, "offset", ())
        if not self.dimension == after.dimension == self.matrix.dimension:
            sizes = f"{before.dimension}, {after.dimension} and {self.matrix.dimension}"
            raise InputError(f"The two score models and m must have one dimension, not {sizes}.")

        # Two Gaussians and a constant m have a constant curvature, whose d²w work is done here once.
        self.curvature_is_constant = isinstance(self.matrix, ConstantMatrix) and all(
            isinstance(side, Gaussian) for side in (before, after)
        )
        self.curvature = 0.0
        if self.curvature_is_constant:
            origin = self.offset.new_zeros(1, self.dimension)
            mt = self.matrix.transposed(origin)[0]
            self.curvature = float(before.score_and_curvature(origin, mt)[1] - after.score_and_curvature(origin, mt)[1])

    def forward(self, x: Tensor) -> Tensor:
        """Z for rows [n, d], as [n]."""
        mt, slope = self.matrix.transposed(x)
        if self.curvature_is_constant:
            s0, s1, curvature = self.before.forward(x), self.after.forward(x), self.offset + self.curvature
        else:
            s0, curvature_before = self.before.score_and_curvature(x, mt)
            s1, curvature_after = self.after.score_and_curvature(x, mt)
            curvature = curvature_before - curvature_after + self.offset
        delta = s0 - s1
        v = project(mt, delta)
        z = torch.add(curvature, (v * project(mt, s0 + s1)).sum(1), alpha=0.5)
        return z + self.matrix.derivative_terms(mt, slope, delta, v)

    def pointwise_divergence(self, x: Tensor) -> Tensor:
        """½‖mᵀδ‖², whose mean under P is the diffusion divergence from P to the other side."""
        delta = self.before.forward(x) - self.after.forward(x)
        return 0.5 * project(self.matrix.transposed(x)[0], delta).square().sum(1)
