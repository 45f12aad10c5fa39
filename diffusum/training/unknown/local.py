"""What the bank takes from a learned score, whether that is a mixture or a set of conditionals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from diffusum.core.arrays import Floats, Floats32, Ints
from diffusum.models.conditionals import Conditionals
from diffusum.models.modes import Mixture
from diffusum.models.unknown import Signals
from diffusum.preprocess.conditioner import LEVEL, PRESENCE
from diffusum.training.conditioning import Conditioning
from diffusum.training.samples import folds
from diffusum.training.unknown.signals import squash

_ROWS_AT_ONCE = 2048
_SLOPE_ROWS, _NUDGE = 200, 1e-4


@dataclass(frozen=True)
class Local:
    score: Mixture | Conditionals
    read: Ints
    features: Ints
    """That of each channel. A mixture has one channel more, for the row's distance."""
    signals: Signals
    held_out: Floats32
    """[n, 2 · channels] g and g², NaN where a value is missing."""
    gains: Floats
    """[channels, d], as in `Sensitivities`."""


def described(
    conditioning: Conditioning, read: Ints, features: Ints, scores: Sequence[Mixture | Conditionals]
) -> Local:
    """From a score for each fold, fitted without it, and last one of all rows."""
    planes, parts = conditioning.planes, []
    level, seen = np.ascontiguousarray(planes[:, LEVEL][:, read]), planes[:, PRESENCE][:, read].min(1) > 0
    for fold, score in zip(folds(len(planes)), scores, strict=False):
        parts += [score.channels(part) for part in torch.split(torch.from_numpy(level[fold]), _ROWS_AT_ONCE)]
    channels = torch.cat(parts).T
    gains = np.zeros((len(channels), planes.shape[2]))
    gains[:, read] = _squared_slopes(scores[-1], level[:: max(len(level) // _SLOPE_ROWS, 1)])
    noises = np.sqrt(gains @ conditioning.floors**2)
    squashes = [squash(values[seen], False, noise) for values, noise in zip(channels.numpy(), noises, strict=True)]
    centre, tail, gain, mean = np.array(squashes).T
    signals = Signals(centre, tail, gain, mean, np.empty((2, 0)), np.empty((0, len(read))))
    values = signals(channels, torch.zeros(4, len(read), len(planes), dtype=torch.float64)).numpy().T
    held_out = np.where(seen[:, None], values, np.nan).astype(np.float32)
    return Local(scores[-1], read, features, signals, held_out, gains * (gain * tail)[:, None] ** 2)


def _squared_slopes(score: Mixture | Conditionals, x: Floats) -> Floats:
    """[channels, d] among the steeper rows, but not on the edges between a mixture's components."""
    rows = torch.from_numpy(np.ascontiguousarray(x))
    usual = score.channels(rows)
    changes = [(score.channels(rows + nudge) - usual).numpy() for nudge in _NUDGE * torch.eye(x.shape[1]).double()]
    return np.asarray(np.quantile(np.square(changes), 0.8, axis=1).T / _NUDGE**2)
