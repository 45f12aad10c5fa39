"""Which features a known change moves, for explaining its alarms."""

from collections.abc import Sequence

import numpy as np

from diffusum.core.arrays import Floats
from diffusum.detectors.attribution import rank_features
from diffusum.detectors.members import DIRECTIONS, DOWN, NARROWER, UP, WIDER
from diffusum.events import Feature
from diffusum.training.samples import winsorised


def signature(normal: Floats, changed: Floats, names: Sequence[str]) -> list[Feature]:
    """Ranks features by the Gaussian divergence of each one's own level, split into shift and spread."""
    before, after = winsorised(normal), winsorised(changed)
    unit = np.where(before.var(0) > 0, before.var(0), 1.0)
    shift = after.mean(0) - before.mean(0)
    ratio = (after.var(0) + 1e-6 * unit) / (before.var(0) + 1e-6 * unit)
    evidence = np.zeros((len(names), len(DIRECTIONS)))
    columns = np.arange(len(names))
    evidence[columns, np.where(shift > 0, UP, DOWN)] = shift**2 / unit / 2
    evidence[columns, np.where(ratio > 1, WIDER, NARROWER)] = (ratio - 1 - np.log(ratio)) / 2
    return rank_features(np.sqrt(evidence), names)
