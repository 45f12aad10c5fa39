"""A known change between two Gaussians as one compiled loop, for batches so small that calling torch costs more.

With the symbols of `fused.py`, and a constant m taken as a network without hidden units:

    Z = Σ_ij m_ij [ δ_i (mᵀs̄ + ∇·m)_j + (J m)_ij + Σ_k (∂_i m_kj) δ_k ]
"""

from typing import Any

import numpy as np
from torch import nn

from diffusum.core.arrays import Floats, compiled
from diffusum.core.replay import Run, directly
from diffusum.preprocess.conditioner import PRESENCE

# Beyond about this many rows, or multiplications, torch's matrix products make up for its calls.
MOST_ROWS = 32
_MOST_WORK = 500_000


class CompiledPair:
    """Planes [n, 4, d] in, Z [n, 1] out, for a `KnownChange` module, scripted or not."""

    @staticmethod
    def suits(description: Any) -> bool:
        """From `architecture.describe`, which tells diffusum's classes from a user's, where TorchScript can't."""
        statistic = description["statistic"]
        kinds = [statistic[part]["kind"] for part in ("before", "after", "matrix") if part in statistic]
        return kinds in (["Gaussian", "Gaussian", "ConstantMatrix"], ["Gaussian", "Gaussian", "NetworkMatrix"])

    def __init__(self, module: nn.Module) -> None:
        member: Any = module
        statistic = member.statistic
        w1, b1, w2, b2 = _layers(statistic.matrix)
        p0, p1 = statistic.before.precision.numpy(), statistic.after.precision.numpy()
        pull0, pull1 = p0 @ statistic.before.mean.numpy(), p1 @ statistic.after.mean.numpy()
        first_layer = np.vstack([w1, p1 - p0, -(p0 + p1) / 2]).T
        first_bias = np.concatenate([b1, pull0 - pull1, (pull0 + pull1) / 2]) + member.shift.numpy() @ first_layer
        arrays = (
            member.projection.numpy() @ first_layer,
            first_bias,
            w2.reshape(b2.size, len(b1)).T,
            b2.ravel(),
            w2.swapaxes(0, 1).reshape(len(p0), -1),
            (w2 * w1.T).sum(1).T,
            np.vstack([w1, p1 - p0]).T,
            ~member.unread.numpy(),
        )
        self._arguments: tuple[Any, ...] = (
            *map(np.array, map(np.ascontiguousarray, arrays)),
            *(member.plane, member.needed_presence, member.linear, member.scale, float(statistic.offset.detach())),
        )
        self.most_rows = min(MOST_ROWS, _MOST_WORK // (first_layer.size + 3 * w2.size + b2.size * len(p0)))

    def __call__(self, planes: Floats, run: Run = directly) -> Floats:
        return run(_score, planes, *self._arguments)


def _layers(matrix: Any) -> list[Floats]:
    if hasattr(matrix, "w1"):
        return [tensor.detach().numpy() for tensor in (matrix.w1, matrix.b1, matrix.w2, matrix.b2)]
    dimension, width = matrix.matrix.shape
    return [np.empty((0, dimension)), np.empty(0), np.empty((width, dimension, 0)), matrix.matrix.numpy().T]


@compiled
def _affine(vector: Floats, matrix: Floats, bias: Floats, result: Floats) -> None:
    for j in range(len(result)):
        result[j] = bias[j]
    for i in range(len(matrix)):
        value = vector[i]
        for j in range(len(result)):
            result[j] += value * matrix[i, j]


@compiled
def _score(
    planes: Floats,
    first_layer: Floats,  # the row → the hidden layer's input, δ and s̄
    first_bias: Floats,
    w2: Floats,  # σ → mᵀ
    b2: Floats,
    w2_by_unit: Floats,  # δ → Σ_k W2[j, k, h] δ_k
    divergence: Floats,  # σ' → ∇·m
    back: Floats,  # a column of m → W1 and J times it
    read: Floats,
    plane: int,
    needed_presence: float,
    linear: bool,
    scale: float,
    offset: float,
) -> Floats:
    hidden, width = divergence.shape
    d = len(back)
    z, zeros = np.zeros((len(planes), 1)), np.zeros(width * hidden + width + d)
    first, m, slope, along = np.empty(len(first_bias)), np.empty(len(b2)), np.empty(hidden), np.empty(width)
    by_unit, turned = np.empty(width * hidden), np.empty(hidden + d)
    active, delta, middle = first[:hidden], first[hidden : hidden + d], first[hidden + d :]
    for t in range(len(planes)):
        seen = unseen = 0
        for j in range(len(read)):
            seen += read[j] and planes[t, PRESENCE, j] >= needed_presence
            unseen += read[j] and planes[t, PRESENCE, j] < needed_presence
        if not seen if linear else unseen:
            continue
        _affine(planes[t, plane], first_layer, first_bias, first)
        for h in range(hidden):
            active[h] = 1 / (1 + np.exp(-active[h]))
            slope[h] = active[h] * (1 - active[h])
        _affine(active, w2, b2, m)
        _affine(slope, divergence, zeros, along)
        _affine(delta, w2_by_unit, zeros, by_unit)
        total = offset
        for j in range(width):
            column, v = m[j * d : (j + 1) * d], 0.0
            _affine(column, back, zeros, turned)
            for h in range(hidden):
                total += turned[h] * by_unit[j * hidden + h] * slope[h]
            for i in range(d):
                total += turned[hidden + i] * column[i]
                along[j] += column[i] * middle[i]
                v += column[i] * delta[i]
            total += v * along[j]
        z[t, 0] = scale * total
    return z
