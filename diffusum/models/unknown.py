"""The bank of statistics for changes that nobody has samples of.

Each row is reduced to channels that are near N(0, 1) on normal rows. For such a channel g, the
diffusion statistic with m = 1 against N(a, 1) is a·g − a²/2, and against N(0, s²) it is affine in
g²; both are log-likelihood ratios. So every member is slope · signal + intercept, for one signal.

Inside, rows run along the last axis: picking a signal is then a plain copy, and every sum vectorises.
"""

import torch
from torch import Tensor, nn

from diffusum.models.tensors import TensorLike, as_tensor

JOINT_CHANNELS = 3
PRODUCT_LIMIT = 6.0


class Channels(nn.Module):
    """Planes [4, d, n] → channels [P · (2d + 3), n].

    `precisions` [P, d, d] and `axes` [P, d] are for the level and, if there are lags, the innovation.
    For each such plane x the channels are, in order:

        x_j          d  a feature by itself, which shows a change that drags its neighbours along
        (P x)_j      d  what the other features don't explain of it, which shows a sensor's own fault
        √(xᵀP x)     1  the whole row's distance from normal; the root gives it Gaussian tails
        that − ‖x‖   1  how much of that distance comes from breaking the correlations
        axis · x     1  the movement that the features have most in common
    """

    def __init__(self, precisions: TensorLike, axes: TensorLike) -> None:
        super().__init__()
        self.precisions, self.axes = nn.Buffer(as_tensor(precisions)), nn.Buffer(as_tensor(axes))
        read = self.precisions.diagonal(dim1=1, dim2=2) > 0
        self.read = nn.Buffer(read.double().unsqueeze(2), persistent=False)

    def forward(self, planes: Tensor) -> Tensor:
        x = planes[: self.precisions.size(0)] * self.read
        residual = torch.bmm(self.precisions, x)
        distance = (x * residual).sum(1, keepdim=True).clamp_(min=0).sqrt_()
        uncoupled = distance - (x * x).sum(1, keepdim=True).sqrt_()
        return torch.cat([x, residual, distance, uncoupled, torch.bmm(self.axes.unsqueeze(1), x)], 1).flatten(0, 1)


class Signals(nn.Module):
    """Channels → the signals that members read: g, then g², then products of two g, then calm.

    g = gain · asinh(tail · (channel − centre)) − mean draws in heavy tails. The calm of a step Δ is
    1 / (1 + (Δ/w)²)², which is near 1 only while a feature hardly moves.
    """

    def __init__(
        self,
        centre: TensorLike,
        tail: TensorLike,
        gain: TensorLike,
        mean: TensorLike,
        pairs: TensorLike,
        calm: TensorLike,
    ) -> None:
        super().__init__()
        self.centre, self.tail, self.gain, self.mean = map(_column, (centre, tail, gain, mean))
        self.pairs = nn.Buffer(as_tensor(pairs).long())  # [2, pairs] of channels
        self.calm = nn.Buffer(as_tensor(calm))  # [widths, d] of 1/w
        self.limit = PRODUCT_LIMIT

    def forward(self, channels: Tensor, planes: Tensor) -> Tensor:
        u = (channels - self.centre).mul_(self.tail)
        # torch's own asinh isn't vectorised.
        g = (u * u).add_(1).sqrt_().add_(u.abs()).log_().copysign_(u).mul_(self.gain).sub_(self.mean)
        first, second = g.index_select(0, self.pairs[0]), g.index_select(0, self.pairs[1])
        products = first.mul_(second).clamp_(-self.limit, self.limit)
        calm = (planes[2] * self.calm.unsqueeze(2)).square_().add_(1).pow_(-2).flatten(0, 1)
        return torch.cat([g, g * g, products, calm])


def rows_last(planes: Tensor) -> Tensor:
    """[n, 4, d] → [4, d, n]"""
    return planes.permute(1, 2, 0).contiguous()


def availability(planes: Tensor) -> Tensor:
    """[2(d + 1), n] of 0 or 1: each feature's level and all levels; then the same for values that need a past."""
    presence = torch.cat([planes[-1], planes[-1].amin(0, keepdim=True)])
    return torch.cat([presence, presence - 1]).clamp_(0, 1)


def _column(values: TensorLike) -> Tensor:
    return nn.Buffer(as_tensor(values).reshape(-1, 1))


class UnknownChanges(nn.Module):
    """Z_k = slope_k · signal[source_k] + intercept_k, or NaN (no evidence) where the signal lacks a value.

    `needs` gives each signal's row of `availability`.
    """

    def __init__(
        self,
        channels: Channels,
        signals: Signals,
        source: TensorLike,
        needs: TensorLike,
        slope: TensorLike,
        intercept: TensorLike,
    ) -> None:
        super().__init__()
        self.channels = channels
        self.signals = signals
        self.source, self.needs = nn.Buffer(as_tensor(source).long()), nn.Buffer(as_tensor(needs).long())
        self.slope, self.intercept = _column(slope), _column(intercept)

    def forward(self, planes: Tensor) -> Tensor:
        planes = rows_last(planes)
        signals: Tensor = self.signals(self.channels(planes), planes)
        present = availability(planes)
        z = signals.mul_(present.div(present).index_select(0, self.needs)).index_select(0, self.source)  # 0/0 is NaN
        return torch.addcmul(self.intercept, z, self.slope, out=z).t()
