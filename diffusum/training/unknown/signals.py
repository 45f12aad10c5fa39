"""Fits the channels and signals to the normal rows, and gives their values on rows that the fit never saw."""

from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
import torch
from scipy import special

from diffusum.core.arrays import Flags, Floats, Floats32, Ints
from diffusum.models.unknown import JOINT_CHANNELS, Channels, Signals, availability, rows_last
from diffusum.preprocess.conditioner import INNOVATION, LEVEL, PRESENCE, STEP
from diffusum.training.conditioning import Conditioning
from diffusum.training.covariance import choose_shrinkage, covariance, precision
from diffusum.training.samples import folds, outside

# In typical steps: a stuck sensor, and one whose spread has merely fallen.
CALM_WIDTHS = (0.15, 0.7)
# Tails are drawn in from between 10 and 3 standard deviations. More would leave a spike no evidence.
_TAILS = np.geomspace(0.1, 0.3, 8)
_MOST_FEATURES_FOR_ALL_PAIRS = 8
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Layout:
    """Where each signal lies. The first `channels` signals are the channels themselves."""

    features: int
    read: dict[int, Flags]
    """For each plane in use, the features that it reads."""
    correlated: dict[int, bool]
    pairs: list[tuple[int, int]]

    @property
    def channels(self) -> int:
        return len(self.read) * (2 * self.features + JOINT_CHANNELS)

    def alone(self, plane: int) -> int:
        return plane * (2 * self.features + JOINT_CHANNELS)

    def given_others(self, plane: int) -> int:
        return self.alone(plane) + self.features

    def joint(self, plane: int) -> int:
        return self.alone(plane) + 2 * self.features

    @property
    def products(self) -> int:
        return 2 * self.channels

    def calm(self, width: int) -> int:
        return self.products + len(self.pairs) + width * self.features

    def needs(self) -> Ints:
        """For each signal, its column of `availability`."""
        d, each = self.features, np.arange(self.features)
        channels = np.concatenate([plane * (d + 1) + np.r_[each, each, [d] * JOINT_CHANNELS] for plane in self.read])
        products, calms = channels[[-1] * len(self.pairs)], [d + 1 + each] * len(CALM_WIDTHS)
        return np.concatenate([channels, channels, products, *calms])


@dataclass(frozen=True)
class FittedSignals:
    channels: Channels
    signals: Signals
    layout: Layout
    held_out: Floats32
    """[n, S], NaN where a signal lacks a value."""
    gains: Floats
    """[S − channels, d], as in `Sensitivities`, for all signals but the squares."""


def fit_signals(conditioning: Conditioning, planes: Floats) -> FittedSignals:
    """`planes` are the conditioning's, or an equal part of each of its folds."""
    width = planes.shape[2]
    read = {LEVEL: ~conditioning.wandering}
    if conditioning.conditioner.lags:
        read[INNOVATION] = np.ones(width, dtype=bool)
    precisions, axes, correlated = _precisions(conditioning, read)
    moving = np.flatnonzero(~(conditioning.constant | conditioning.standby)).tolist()
    pairs = combinations(moving, 2) if len(moving) <= _MOST_FEATURES_FOR_ALL_PAIRS else pairwise(moving)
    layout = Layout(width, read, correlated, list(pairs))

    needs = torch.from_numpy(layout.needs())
    turned = rows_last(torch.from_numpy(planes))
    seen = availability(turned).bool()
    parts = [
        _in_units_of(precisions[-1], blind, layout) * Channels(blind, axes)(turned[..., fold])
        for fold, blind in zip(folds(len(planes)), precisions, strict=False)
    ]
    values = torch.cat(parts, 1)
    del parts
    abrupt = np.zeros(layout.channels, dtype=bool)
    if INNOVATION in read:
        abrupt[layout.alone(INNOVATION) : layout.given_others(INNOVATION)] = abrupt[-1] = True
    gains = _gains(conditioning, precisions[-1], axes)
    noises = np.sqrt(gains @ conditioning.floors**2)
    for plane in read:  # noise moves these two rather than widening them
        noises[layout.joint(plane) : layout.joint(plane) + 2] = 0
    squashes = [squash(values[c, seen[needs[c]]].numpy(), abrupt[c], noises[c]) for c in range(layout.channels)]

    steps = np.abs(planes[:, STEP]).sum(0) / np.maximum((planes[:, PRESENCE] == 2).sum(0), 1)
    calm = 1 / np.outer(CALM_WIDTHS, np.maximum(1.25 * steps, 1e-9))
    paired = np.array(layout.pairs, np.int64).reshape(-1, 2).T + layout.given_others(max(read))
    centre, tail, gain, mean = np.array(squashes).T
    signals = Signals(centre, tail, gain, mean, paired, calm)

    held_out = np.empty((len(planes), len(needs)), np.float32)
    for start in range(0, len(planes), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        held_out[rows] = torch.where(seen[needs, rows], signals(values[:, rows], turned[..., rows]), np.nan).numpy().T
    gains *= (gain * tail)[:, None] ** 2
    of_calm = np.tile(np.diag(2 / np.maximum(steps, 1e-9) ** 2), (len(CALM_WIDTHS), 1))
    gains = np.vstack([gains, gains[paired].sum(0), of_calm])
    return FittedSignals(Channels(precisions[-1], axes), signals, layout, held_out, gains)


def _gains(conditioning: Conditioning, precisions: Floats, axes: Floats) -> Floats:
    """[channels, d] the variance that white noise of variance 1 in a feature's level gives each channel."""
    parts, responses = [], (np.eye(axes.shape[1])[None], conditioning.conditioner.impulses)
    for response, inverse, axis in zip(responses, precisions, axes, strict=False):
        residual = response @ inverse
        distance = (response * residual).sum(2, keepdims=True)
        parts.append(np.concatenate([response**2, residual**2, distance, distance, (response @ axis[:, None]) ** 2], 2))
    return np.hstack([part.sum(0) for part in parts]).T.copy()


def _precisions(conditioning: Conditioning, read: dict[int, Flags]) -> tuple[Floats, Floats, dict[int, bool]]:
    """Precisions [folds + 1, P, d, d], each without its fold and the last with all rows; and the leading axes."""
    rows, width = conditioning.complete[LEVEL].shape
    kept = [*(outside(fold, rows) for fold in folds(rows)), np.ones(rows, dtype=bool)]
    precisions, axes = np.zeros((len(kept), len(read), width, width)), np.zeros((len(read), width))
    correlated = dict.fromkeys(read, False)
    for plane, columns in read.items():
        if not columns.any():
            continue
        x = conditioning.complete[plane][:, columns]
        shrinkage = choose_shrinkage(x)
        for target, mask in zip(precisions, kept, strict=True):
            matrix = covariance(x[mask], shrinkage)
            target[plane][np.ix_(columns, columns)] = precision(matrix)
        values, vectors = np.linalg.eigh(matrix)
        axes[plane, columns] = vectors[:, -1]
        correlated[plane] = bool(values[0] < 0.7 * min(1, matrix.diagonal().min()))
    return precisions, axes, correlated


def _in_units_of(final: Floats, blind: Floats, layout: Layout) -> torch.Tensor:
    """(P x)_j has variance P_jj, which differs between fits; this brings a fold's channels to the final fit's size."""
    factors = np.ones(layout.channels)
    for plane, columns in layout.read.items():
        ratio = final[plane].diagonal()[columns] / blind[plane].diagonal()[columns]
        factors[layout.given_others(plane) + np.flatnonzero(columns)] = np.sqrt(ratio)
    return torch.from_numpy(factors[:, None])


def squash(values: Floats, abrupt: bool, noise: float = 0.0) -> tuple[float, float, float, float]:
    """(centre, tail, gain, mean) that give one channel mean 0, variance 1, and tails as near Gaussian as is allowed.

    An `abrupt` channel exists to rank jumps by their size, so its tails are left nearly alone. The variance includes
    that of `noise`, so a channel that hardly moved is not magnified.
    """
    centre = float(np.median(values)) if len(values) else 0.0
    deviations = values - centre
    size = float(np.sqrt(np.mean(deviations**2))) if len(values) > 10 else 0.0
    if size < 1e-7:
        return centre, _TAILS[0] / (noise or 1), 1 / _TAILS[0], 0.0
    levels = np.array([0.9, min(0.995, 1 - 4 / len(values))])
    near, far = np.quantile(np.abs(deviations), levels)
    gaussian_near, gaussian_far = special.ndtri((1 + levels) / 2)
    unit = np.hypot(near / gaussian_near if near > 1e-3 * size else size, noise)
    tame = np.arcsinh(_TAILS * far / unit) / np.arcsinh(_TAILS * gaussian_near) <= 1.05 * gaussian_far / gaussian_near
    tail = (_TAILS[0] if abrupt else _TAILS[tame.argmax() if tame.any() else -1]) / unit
    squashed = np.arcsinh(tail * deviations)
    gain = 1 / max(float(np.hypot(squashed.std(), tail * noise)), 1e-9)
    return centre, float(tail), gain, float(squashed.mean()) * gain
