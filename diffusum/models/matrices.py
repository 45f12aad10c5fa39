"""The diffusion matrix function m: ℝᵈ → ℝᵈˣʷ, as a constant or as a network."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from diffusum.models.tensors import TensorLike, as_parameter, as_tensor, checked_inverse


class ConstantMatrix(nn.Module):
    """m(x) = M, a d×w matrix."""

    def __init__(self, matrix: TensorLike) -> None:
        super().__init__()
        self.matrix = nn.Buffer(as_tensor(matrix, "matrix", (None, None)))
        self.dimension = len(self.matrix)

    @classmethod
    def identity(cls, dimension: int) -> "ConstantMatrix":
        """m = I, which gives the Fisher statistic Z_F."""
        return cls(torch.eye(dimension))

    @classmethod
    def root_of(cls, covariance: TensorLike) -> "ConstantMatrix":
        """m = V^½, which gives the log-likelihood ratio between two Gaussians of covariance V."""
        matrix = as_tensor(covariance, "covariance", (None, None))
        checked_inverse(matrix, "covariance")
        values, vectors = torch.linalg.eigh(matrix)
        return cls((vectors * values**0.5) @ vectors.T)

    def forward(self, x: Tensor) -> Tensor:
        """m(x), [n, d, w]."""
        return self.matrix.expand(x.size(0), -1, -1)

    def transposed(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.matrix.t().unsqueeze(0), x

    def derivative_terms(self, mt: Tensor, slope: Tensor, delta: Tensor, v: Tensor) -> Tensor:
        return v.new_zeros(1)


class NetworkMatrix(nn.Module):
    """m_kj(x) = Σ_h W2[j, k, h] σ_h + b2[j, k], where σ = sigmoid(W1 x + b1).

    Then ∂_i m_kj = Σ_h W2[j, k, h] σ'_h W1[h, i], so the divergence needs only small matrix products.
    """

    def __init__(self, w1: TensorLike, b1: TensorLike, w2: TensorLike, b2: TensorLike) -> None:
        super().__init__()
        self.w1 = as_parameter(w1, "w1", (None, None))
        hidden, self.dimension = self.w1.shape
        self.b1 = as_parameter(b1, "b1", (hidden,))
        self.w2 = as_parameter(w2, "w2", (None, self.dimension, hidden))
        self.b2 = as_parameter(b2, "b2", (len(self.w2), self.dimension))

    @classmethod
    def random(
        cls, dimension: int, width: int | None = None, hidden: int = 36, gain: float = 0.1, seed: int = 0
    ) -> "NetworkMatrix":
        """Initialised as torch's linear layers are, with the output times `gain`. The defaults are the paper's."""
        generator = torch.Generator().manual_seed(seed)

        def uniform(fan_in: int, *shape: int) -> Tensor:
            return (2 * torch.rand(shape, generator=generator) - 1) / math.sqrt(fan_in)

        width = width or dimension
        return cls(
            uniform(dimension, hidden, dimension),
            uniform(dimension, hidden),
            gain * uniform(hidden, width, dimension, hidden),
            gain * uniform(hidden, width, dimension),
        )

    def forward(self, x: Tensor) -> Tensor:
        """m(x), [n, d, w]."""
        return self.transposed(x)[0].transpose(1, 2)

    def transposed(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """mᵀ [n, w, d], and the hidden layer's slope σ' [n, hidden]."""
        active = torch.sigmoid(functional.linear(x, self.w1, self.b1))
        mt = functional.linear(active, self.w2.flatten(0, 1), self.b2.flatten())
        return mt.view(x.size(0), self.b2.size(0), self.b2.size(1)), torch.addcmul(active, active, active, value=-1)

    def derivative_terms(self, mt: Tensor, slope: Tensor, delta: Tensor, v: Tensor) -> Tensor:
        """Σ_ij (∂_i m_ij) v_j + Σ_ijk m_ij (∂_i m_kj) δ_k, [n]."""
        trace = (self.w2 * self.w1.t()).sum(1)
        into = mt @ self.w1.t()
        out_of = (delta @ self.w2.transpose(0, 1).flatten(1)).view(into.shape)
        return (torch.addmm((into * out_of).sum(1), v, trace) * slope).sum(1)


Matrix = ConstantMatrix | NetworkMatrix
