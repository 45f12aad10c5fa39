"""Takes from Z what rounding, or another sampling interval than the training rows had, could account for.

Rounding to a step q adds noise of q / √12 to a feature. If that makes e standard deviations of noise in the channel
that a member reads, it may also hold the channel √3 · e off its centre, and add e² to its square. So

    Z' = normal mean + (Z − normal mean − normal spread · (√3 · e + e²)) / (1 + e²)
"""

from dataclasses import dataclass

import numpy as np

from diffusum.core.arrays import Floats, Ints
from diffusum.detectors.members import FIRST_KNOWN, NO_FEATURE, Members
from diffusum.preprocess.sampling import USUAL, Intervals

_NEGLIGIBLE = 0.1  # of e


@dataclass(frozen=True)
class Sensitivities:
    channel: Ints  # [K]
    gains: Floats  # [channels, d] the variance in a channel, for a variance of 1 in a feature's level

    @classmethod
    def none(cls) -> "Sensitivities":
        return cls(np.empty(0, np.int64), np.empty((0, 0)))

    def joined(self, other: "Sensitivities") -> "Sensitivities":
        channel = np.r_[self.channel, other.channel + len(self.gains)]
        return Sensitivities(channel, np.vstack([self.gains.reshape(-1, other.gains.shape[1]), other.gains]))


def for_rounding(z: Floats, steps: Floats, members: Members, sensitivities: Sensitivities) -> None:
    """In place. `steps` [n, d] are in standard deviations."""
    variances = (steps**2 / 12) @ sensitivities.gains.T
    touched = np.flatnonzero(variances.max(0)[sensitivities.channel] > _NEGLIGIBLE**2)
    noise, given = variances[:, sensitivities.channel[touched]], z[:, touched]
    mean, allowed = members.normal_mean[touched], members.normal_spread[touched] * (np.sqrt(3 * noise) + noise)
    z[:, touched] = np.where(
        (noise > _NEGLIGIBLE**2) & (given != 0), mean + (given - mean - allowed) / (1 + noise), given
    )


def for_sampling(z: Floats, intervals: Intervals, members: Members) -> None:
    """In place. Each feature's innovations can be rescaled for a longer interval, but not their relations."""
    if intervals.any_longer[0]:
        joint = ((members.feature == NO_FEATURE) | (members.partner != NO_FEATURE)) & (members.change < FIRST_KNOWN)
        z[np.ix_(intervals.lengths > USUAL, joint)] = np.nan
