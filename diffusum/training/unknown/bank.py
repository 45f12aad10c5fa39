"""Fits the bank: sizes each member so that, on real rows, it takes about its share of the false alarms.

A member's Z is a likelihood ratio only on an ideal signal. Factors of at most 1 correct it: for the
signal's long-run variance, for the member's own peaks, and for the peaks of its family.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from torch import nn

from diffusum.core.arrays import Floats, Floats32, Ints, compiled
from diffusum.detectors.cusum import drain_for
from diffusum.detectors.dependence import SHORT_BLOCK, block_lengths
from diffusum.detectors.discounts import Sensitivities
from diffusum.detectors.members import NO_FEATURE, Members
from diffusum.models.modes import LocalChanges
from diffusum.models.unknown import UnknownChanges
from diffusum.training.conditioning import Conditioning
from diffusum.training.samples import FOLDS, folds
from diffusum.training.unknown.catalogue import catalogue, local_catalogue
from diffusum.training.unknown.local import Local
from diffusum.training.unknown.signals import fit_signals

_TYPICAL_THRESHOLD = 10.0
_PEAK_MARGIN = 1.5  # nats above an ideal member's typical peak, so that chance alone seldom rescales one
# Sensors drift further from their training mean than one fold does from the next. Each allowance is
# widened by this many standard errors after calibration, which makes the false-alarm rate conservative.
_DRIFT_ERRORS = 6.0
# The rows hold few independent looks at a slow signal, so its members get less of the false-alarm budget.
_SLOW_SCALE = 0.8
# One Gaussian misjudges curved features, above all at a load that training happened not to see.
_MISFIT_SCALE = 0.5
_WANDERING_ROWS = 600  # the record at which a wandering column's members count for half
_COLUMNS_AT_ONCE = 64


@dataclass(frozen=True)
class Bank:
    modules: list[nn.Module]
    members: Members
    normal: Floats32
    """[n, K] Z on held-out rows, before the allowance for drift."""
    blocks: Floats
    sensitivities: Sensitivities


def fit_bank(
    conditioning: Conditioning, scores: Sequence[Local], curved: Ints, chosen: slice | Ints, arl: float, may_drift: bool
) -> Bank:
    """Rows of many sources, each against its own baseline, hold their drift already, and need no allowance for it."""
    fitted = fit_signals(conditioning, conditioning.planes[chosen])
    rows, of_gaussian = fitted.held_out.shape
    firsts = np.cumsum([of_gaussian, *(score.held_out.shape[1] for score in scores)]).tolist()
    signals = np.hstack([fitted.held_out, *(score.held_out[chosen] for score in scores)]) if scores else fitted.held_out
    parts = [_describe(signals[:, at : at + _COLUMNS_AT_ONCE]) for at in range(0, signals.shape[1], _COLUMNS_AT_ONCE)]
    means, variances, inflations, blocks = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    alternatives = list(catalogue(fitted.layout, conditioning, means, variances))
    whole = slice(len(alternatives))
    for first, score in zip(firsts, scores, strict=False):
        alternatives += local_catalogue(first, score.features.tolist(), len(score.gains))
    columns = map(np.array, zip(*alternatives, strict=True))
    source, slope, allowance, family, change, direction, feature, partner = columns

    spread, inflation = np.sqrt(variances.clip(1e-3))[source], inflations[:, source]
    allowance = allowance + spread * np.sqrt(inflation[-1] / rows)
    intercept = -slope * means[source] - np.abs(slope) * allowance
    scale = _dependence_scale(allowance / spread, inflation)
    z = _members(signals, source, scale * slope, scale * intercept)
    scale *= _equalise_peaks(z, np.unique(family, return_inverse=True)[1], arl)
    handicap = np.where(blocks[source] > SHORT_BLOCK, _SLOW_SCALE, 1.0)
    if len(curved):
        handicap[whole] *= np.where(
            np.isin(feature[whole], [NO_FEATURE, *curved]) | np.isin(partner[whole], curved), _MISFIT_SCALE, 1.0
        )
    z *= handicap.astype(np.float32)
    scale *= handicap

    # Where a column wanders the process is not steady, so beyond the training rows even white signals drift.
    unsteady = min(1.0, arl / rows) * conditioning.wandering.any()
    drift = may_drift * _DRIFT_ERRORS * np.abs(slope) * spread * np.sqrt((inflation[-1] - 1 + unsteady) / rows)
    # How fast a wandering column moves also wanders, and a short record shows little of that.
    of_wandering = np.r_[conditioning.wandering, conditioning.wandering.mean()][feature] * may_drift
    scale[whole] *= (rows / (rows + _WANDERING_ROWS * of_wandering))[whole]
    slopes, intercepts, needs = scale * slope, scale * (intercept - drift), fitted.layout.needs()
    unknown = UnknownChanges(fitted.channels, fitted.signals, source[whole], needs, slopes[whole], intercepts[whole])
    modules: list[nn.Module] = [unknown]
    squares = fitted.layout.channels
    sensitivities = Sensitivities(source[whole] - squares * (source[whole] >= squares), fitted.gains)
    for (first, stop), score in zip(pairwise(firsts), scores, strict=True):
        local = (source >= first) & (source < stop)
        own = source[local] - first
        modules.append(LocalChanges(score.score, score.read, score.signals, own, slopes[local], intercepts[local]))
        sensitivities = sensitivities.joined(Sensitivities(own % len(score.gains), score.gains))
    normal_mean = -scale * (np.abs(slope) * allowance + drift)
    normal_spread = scale * np.abs(slope) * spread
    members = Members(change, feature, partner, direction, drain_for(normal_mean), normal_mean, normal_spread)
    return Bank(modules, members, z, blocks[source], sensitivities)


def _describe(signals: Floats32) -> tuple[Floats, Floats, Floats, Floats]:
    """Means, variances, inflations [lengths, S] and block lengths.

    The inflation at length L = 1, 2, 4, … is the variance of a sum of L rows over that of L independent ones.
    """
    rows, seen = len(signals), ~np.isnan(signals)
    counts = np.maximum(seen.sum(0), 1)
    means = np.nansum(signals, axis=0, dtype=np.float64) / counts
    centred = np.where(seen, signals - means, 0.0)
    squares = (centred**2).sum(0)
    prefix = np.vstack([np.zeros(len(means)), np.cumsum(centred, axis=0)])
    inflations = []
    for length in (2**power for power in range(max(rows // 8, 1).bit_length())):
        stride = max(length // 4, 1)
        variance = np.mean((prefix[length::stride] - prefix[:-length:stride]) ** 2, axis=0) / (1 - length / rows)
        noise = np.sqrt(4 / 3 * length / rows)
        inflations.append(variance / np.maximum(squares / rows, 1e-12) / length / (1 + noise))
    return means, squares / counts, np.maximum.accumulate(np.maximum(inflations, 1)), block_lengths(centred)


def _dependence_scale(allowance: Floats, inflation: Floats) -> Floats:
    """How high a sum climbs, at the odds of a false alarm, on independent rows over how high on these.

    A Gaussian sum of L rows reaches √(2 h L · inflation) − L · allowance with chance e⁻ʰ. For a small
    allowance the best L is long, and the ratio is 1 / inflation; a large one keeps most of its scale.
    """
    powers = np.arange(0, 16, 0.5)
    lengths = 2 ** powers[:, None]
    below, above = (np.minimum(rounded(powers), len(inflation) - 1).astype(int) for rounded in (np.floor, np.ceil))

    def height(factor: Floats | float) -> Floats:
        heights: Floats = (np.sqrt(2 * _TYPICAL_THRESHOLD * lengths * factor) - lengths * allowance).max(0)
        return heights.clip(0.1)

    return np.minimum(1, height(1.0) / height(np.sqrt(inflation[below] * inflation[above])))


def _equalise_peaks(z: Floats32, family: Ints, arl: float) -> Floats:
    """Shrink members whose sums peak higher, in a stretch of about `arl` rows, than an ideal member's.

    Each fold of z is rescaled in place by what the other folds say, so it stays held out.
    """
    parts = folds(len(z))
    stretches = int(np.clip(len(z) / FOLDS / arl, 1, 200))
    ideal = np.log(0.1 * len(z) / FOLDS / stretches + 1) + _PEAK_MARGIN
    peaks = np.array([[_peaks(stretch) for stretch in np.array_split(z[fold], stretches)] for fold in parts])

    def own_scale(kept: Floats) -> Floats:
        scale: Floats = ideal / np.maximum(kept.mean((0, 1)), ideal)
        return scale

    blind = np.array([own_scale(np.delete(peaks, fold, axis=0)) for fold in range(FOLDS)])
    # What upsets one feature's member in training can upset its siblings later, so the family's worst fold counts.
    shared = np.ones(z.shape[1])
    for members in (family == group for group in range(family.max() + 1)):
        worst = (peaks[:, :, members] * blind[:, None, members]).max(2).mean(1).max() - np.log(FOLDS)
        # Half the logarithm: a family's share of the false alarms grows as the root of its size.
        expected = ideal + np.log(members.sum()) / 2
        shared[members] = expected / max(worst, expected)
    for fold, scale in zip(parts, blind, strict=True):
        z[fold] *= (scale * shared).astype(np.float32)
    return own_scale(peaks) * shared


@compiled
def _members(signals: Floats32, source: Ints, slope: Floats, intercept: Floats) -> Floats32:
    z = np.empty((len(signals), len(source)), np.float32)
    for t in range(len(signals)):
        for k in range(len(source)):
            value = signals[t, source[k]]
            z[t, k] = slope[k] * value + intercept[k] if value == value else 0.0
    return z


@compiled
def _peaks(z: Floats32) -> Floats:
    sums, peaks = np.zeros(z.shape[1]), np.zeros(z.shape[1])
    for t in range(len(z)):
        for k in range(z.shape[1]):
            sums[k] = max(0.0, sums[k] + z[t, k])
            peaks[k] = max(peaks[k], sums[k])
    return peaks
