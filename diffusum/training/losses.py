"""Losses for m(X). Each takes the statistic and a batch from each side, and is to be minimised."""

import math
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from diffusum.models.diffusion import DiffusionStatistic

LossName = Literal["logistic", "offset", "path", "change_point", "hypothesis_test"]


def log_mean_exp(z: Tensor) -> Tensor:
    return torch.logsumexp(z, 0) - math.log(len(z))


def path_integral(statistic: DiffusionStatistic, x: Tensor, origin: Tensor) -> Tensor:
    """∫(s1 − s0)·dx along the line from `origin` to each row: the log-likelihood ratio, up to a constant."""
    total = x.new_zeros(len(x))
    for node, weight in zip(*np.polynomial.legendre.leggauss(12), strict=True):
        point = origin + (node + 1) / 2 * (x - origin)
        total += weight / 2 * ((statistic.after(point) - statistic.before(point)) * (x - origin)).sum(1)
    return total


def loss_of(name: LossName, statistic: DiffusionStatistic, normal: Tensor, changed: Tensor, alpha: float) -> Tensor:
    """
    change_point     −D_m(P₁‖P∞) + α (log E∞ exp Z)²        the paper's L_CPD
    hypothesis_test  −D_m(P∞‖P₁) + α (log E₁ exp −Z)²       the paper's L_HT
    offset           −E₁ Z + log E∞ exp Z                   the constraint met exactly, by an offset
    logistic         ½ E∞ softplus(Z) + ½ E₁ softplus(−Z)   steadier, and least at the likelihood ratio
    path             the variance of Z − ∫(s1 − s0)·dx      no sampling noise; for exact scores only

    The paper's two use the formula for D_m, which equals the drift of Z only for exact scores.
    For `path`, each row carries its `path_integral` in one more column.
    """
    if name == "change_point":
        return alpha * log_mean_exp(statistic(normal)) ** 2 - statistic.pointwise_divergence(changed).mean()
    if name == "hypothesis_test":
        return alpha * log_mean_exp(-statistic(changed)) ** 2 - statistic.pointwise_divergence(normal).mean()
    rows = torch.cat([normal, changed])
    if name == "path":
        return torch.var(statistic(rows[:, :-1]) - rows[:, -1])
    z0, z1 = torch.split(statistic(rows), [len(normal), len(changed)])
    return log_mean_exp(z0) - z1.mean() if name == "offset" else (softplus(z0).mean() + softplus(-z1).mean()) / 2
