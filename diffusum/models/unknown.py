"""The bank of statistics for changes that nobody has samples of.

Each row is reduced to channels that are near N(0, 1) on normal rows. For such a channel g, the
diffusion statistic with m = 1 against N(a, 1) is a·g − a²/2, and against N(0, s²) it is affine in
g²; both are log-likelihood ratios. So every member is slope · signal + intercept, for one signal.
"""

import torch
from torch import Tensor, nn

from diffusum.models.tensors import TensorLike, as_tensor

JOINT_CHANNELS = 3


class Channels(nn.Module):
    """Planes [n, 4, d] → channels [n, P · (2d + 3)].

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
        self.read = nn.Buffer((self.precisions.diagonal(dim1=1, dim2=2) > 0).double(), persistent=False)

    def forward(self, planes: Tensor) -> Tensor:
        values: list[Tensor] = []
        for plane in range(self.precisions.size(0)):
            x = planes[:, plane] * self.read[plane]
            residual = x @ self.precisions[plane]
            distance = (x * residual).sum(1, keepdim=True).clamp(min=0).sqrt()
            uncoupled = distance - (x * x).sum(1, keepdim=True).sqrt()
            values += [x, residual, distance, uncoupled, x @ self.axes[plane].unsqueeze(1)]
        return torch.cat(values, 1)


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
        self.centre, self.tail = nn.Buffer(as_tensor(centre)), nn.Buffer(as_tensor(tail))
        self.gain, self.mean = nn.Buffer(as_tensor(gain)), nn.Buffer(as_tensor(mean))
        self.pairs = nn.Buffer(as_tensor(pairs).long())  # [2, pairs] of channels
        self.calm = nn.Buffer(as_tensor(calm))  # [widths, d] of 1/w

    def forward(self, channels: Tensor, planes: Tensor) -> Tensor:
        u = (channels - self.centre) * self.tail
        # torch's own asinh isn't vectorised.
        g = torch.log(u.abs() + (u * u + 1).sqrt()).copysign(u) * self.gain - self.mean
        products = (g.index_select(1, self.pairs[0]) * g.index_select(1, self.pairs[1])).clamp(-6, 6)
        calm = ((planes[:, 2:3] * self.calm).square() + 1).pow(-2).flatten(1)
        return torch.cat([g, g * g, products, calm], 1)


def availability(planes: Tensor) -> Tensor:
    """[n, 2(d + 1)] of 0 or 1: each feature's level and all levels; then the same for values that need a past."""
    presence = torch.cat([planes[:, -1], planes[:, -1].amin(1, keepdim=True)], 1)
    return torch.cat([presence, presence - 1], 1).clamp(0, 1)


class UnknownChanges(nn.Module):
    """Z_k = slope_k · signal[source_k] + intercept_k, or 0 where availability[needs_k] is."""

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
        self.slope, self.intercept = nn.Buffer(as_tensor(slope)), nn.Buffer(as_tensor(intercept))

    def forward(self, planes: Tensor) -> Tensor:
        signals: Tensor = self.signals(self.channels(planes), planes)
        z = torch.addcmul(self.intercept, signals.gather(1, self.source.expand(planes.size(0), -1)), self.slope)
        return z * availability(planes).gather(1, self.needs.expand(planes.size(0), -1))
