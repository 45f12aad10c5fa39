"""The bank of `unknown.py` as one compiled loop, for the host. A GPU runs the module itself.

The module passes over a batch some forty times, and here a row's values never leave the processor's
first cache. Both read the same tensors, and a test holds their results equal.
"""

from typing import Any

import numpy as np
from torch import nn

from diffusum.core.arrays import Floats, Ints, compiled
from diffusum.core.replay import Run, directly
from diffusum.models.unknown import JOINT_CHANNELS, PRODUCT_LIMIT
from diffusum.preprocess.conditioner import PRESENCE, STEP


class CompiledBank:
    """Planes [n, 4, d] in, Z [n, K] out, for an `UnknownChanges` module, scripted or not."""

    def __init__(self, module: nn.Module) -> None:
        bank: Any = module
        channels, signals = bank.channels, bank.signals
        self._precisions = channels.precisions.numpy().swapaxes(1, 2).copy()
        self._channels = (channels.read[..., 0].numpy().copy(), channels.axes.numpy().copy())
        columns = (signals.centre, signals.tail, signals.gain, signals.mean)
        self._signals = (
            np.array([column[:, 0].numpy() for column in columns]),
            signals.pairs.numpy().astype(np.uint64),  # an unsigned index isn't checked for being negative
            signals.calm.numpy().copy(),
        )
        self._members = (
            bank.source.numpy().astype(np.uint64),
            bank.needs[bank.source].numpy(),
            bank.slope[:, 0].numpy().copy(),
            bank.intercept[:, 0].numpy().copy(),
        )

    def __call__(self, planes: Floats, run: Run = directly) -> Floats:
        read, columns = planes[:, : len(self._precisions)].swapaxes(0, 1), self._signals[0]
        residuals = run(np.matmul, read, self._precisions, np.empty(read.shape))
        tamed, roots = np.empty((len(planes), columns.shape[1])), np.empty((len(planes), columns.shape[1]))
        run(_channels, planes, residuals, *self._channels, columns, tamed, roots)
        run(np.log, roots, roots)  # numpy's logarithm is vectorised, and the compiler's is not
        z = np.empty((len(planes), len(self._members[0])))
        run(_members, planes, tamed, roots, *self._signals, *self._members, z)
        return z


@compiled
def _channels(
    planes: Floats, residuals: Floats, read: Floats, axes: Floats, columns: Floats, tamed: Floats, roots: Floats
) -> None:
    """Fills in u = tail · (channel − centre), and the number whose logarithm is asinh |u|."""
    width, centre, tail = planes.shape[2], columns[0], columns[1]
    for t in range(len(planes)):
        for plane in range(len(read)):
            at = plane * (2 * width + JOINT_CHANNELS)
            distance = length = common = 0.0
            for j in range(width):
                x, residual = planes[t, plane, j] * read[plane, j], residuals[plane, t, j]
                tamed[t, at + j], tamed[t, at + width + j] = x, residual
                distance += x * residual
                length += x * x
                common += x * axes[plane, j]
            at += 2 * width
            distance = np.sqrt(max(distance, 0.0))
            tamed[t, at], tamed[t, at + 1], tamed[t, at + 2] = distance, distance - np.sqrt(length), common
        for c in range(len(centre)):
            tamed[t, c] = u = (tamed[t, c] - centre[c]) * tail[c]
            roots[t, c] = np.sqrt(u * u + 1) + abs(u)


@compiled
def _members(
    planes: Floats,
    tamed: Floats,
    magnitudes: Floats,
    columns: Floats,
    pairs: Ints,
    calm: Floats,
    source: Ints,
    needs: Ints,
    slope: Floats,
    intercept: Floats,
    z: Floats,
) -> None:
    width, channels, gain, mean = planes.shape[2], tamed.shape[1], columns[2], columns[3]
    signals = np.empty(2 * channels + pairs.shape[1] + calm.size)
    squares, products = signals[channels:], signals[2 * channels :]
    calms = products[pairs.shape[1] :]
    presence = np.empty(2 * (width + 1))
    for t in range(len(planes)):
        for c in range(channels):
            signals[c] = np.copysign(magnitudes[t, c], tamed[t, c]) * gain[c] - mean[c]
        for c in range(channels):
            squares[c] = signals[c] * signals[c]
        for p in range(pairs.shape[1]):
            products[p] = min(max(signals[pairs[0, p]] * signals[pairs[1, p]], -PRODUCT_LIMIT), PRODUCT_LIMIT)
        least = 2.0
        for j in range(width):
            least = min(least, planes[t, PRESENCE, j])
            for w in range(len(calm)):
                calms[w * width + j] = 1 / (1 + (planes[t, STEP, j] * calm[w, j]) ** 2) ** 2
        for k in range(len(source)):
            z[t, k] = slope[k] * signals[source[k]] + intercept[k]
        if least < 2:
            for j in range(width + 1):
                presence[j] = planes[t, PRESENCE, j] if j < width else least
                presence[width + 1 + j] = presence[j] - 1
            for k in range(len(source)):
                if presence[needs[k]] < 1:
                    z[t, k] = np.nan
