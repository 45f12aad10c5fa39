"""The alternatives that the bank looks for."""

from collections.abc import Iterator, Sequence
from math import log
from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Floats
from diffusum.detectors import members
from diffusum.detectors.members import CORRELATION, DOWN, NO_FEATURE, RELATED, SHIFT, SPREAD, UP, WIDER
from diffusum.preprocess.conditioner import LEVEL
from diffusum.training.conditioning import Conditioning
from diffusum.training.unknown.signals import Layout

# For each calm width: how many times rarer moves become, and what that change is called.
_CALM_CHANGES = (10, members.FROZEN, members.STUCK), (3, SPREAD, members.NARROWER)


class Alternative(NamedTuple):
    """Z = slope · (signal − its normal mean) − |slope| · allowance, a likelihood ratio on an ideal signal."""

    source: int
    slope: float
    allowance: float
    family: str
    """Alternatives that differ only in their feature or sign."""
    change: int
    direction: int
    feature: int = NO_FEATURE
    partner: int = NO_FEATURE


def catalogue(layout: Layout, conditioning: Conditioning, means: Floats, variances: Floats) -> Iterator[Alternative]:
    """`means` and `variances` are the signals' on held-out rows."""
    for plane, read in layout.read.items():
        for j in np.flatnonzero(read).tolist():
            if not conditioning.standby[j]:
                yield from _of_feature(layout, plane, j, bool(conditioning.wandering[j]))
            elif plane == LEVEL:  # it has moved too seldom to show how it goes with the others
                yield from _shifts(layout.alone(plane) + j, (0.5, 1, 3), "standby", j)
        if read.sum() > 1:
            yield from _of_whole_row(layout, plane)
    for position, (first, second) in enumerate(layout.pairs):
        source = layout.products + position
        spread = max(float(variances[source]), 0.25) ** 0.5
        for sign in (1, -1):
            yield Alternative(source, sign * 0.5 / spread, 0.3 * spread, "pair", CORRELATION, RELATED, first, second)
    for j in np.flatnonzero(~(conditioning.constant | conditioning.standby)).tolist():
        for width, (rarer, change, direction) in enumerate(_CALM_CHANGES):
            source = layout.calm(width) + j
            if means[source] < 0.995:
                slope, allowance = _calmer(float(means[source]), rarer)
                yield Alternative(source, slope, allowance, f"calm {width}", change, direction, j)


def local_catalogue(first: int, features: Sequence[int], channels: int) -> Iterator[Alternative]:
    """A learned score's signals begin at `first`: a channel for each feature, perhaps a distance, and their squares."""
    for source, j in enumerate(features, first):
        yield from _shifts(source, (0.7, 1.5, 4), f"local {first}", j)
        yield from _widenings(source + channels, (2,), f"local spread {first}", j)
    for distance in range(first + len(features), first + channels):
        yield from (Alternative(distance, size, size / 2, f"local distance {size}", SPREAD, WIDER) for size in (1, 3))


def _of_feature(layout: Layout, plane: int, j: int, wandering: bool) -> Iterator[Alternative]:
    alone, given_others = layout.alone(plane) + j, layout.given_others(plane) + j
    if plane == LEVEL:
        yield from _shifts(alone, (1, 3), "level alone", j)
        yield from _shifts(given_others, (0.5, 1.5, 4), "level", j)
    elif wandering:
        # Its drift is no change, however long it lasts; a jump is.
        yield from _shifts(given_others, (6,), "innovation", j)
    else:
        yield from _shifts(alone, (3,), "innovation alone", j)
        yield from _shifts(given_others, (0.7, 3), "innovation", j)
    if plane == max(layout.read):
        yield from _widenings(layout.channels + given_others, (1.5, 3), "spread", j)


def _of_whole_row(layout: Layout, plane: int) -> Iterator[Alternative]:
    distance, uncoupled, common = range(layout.joint(plane), layout.joint(plane) + 3)
    for size in (0.5, 1.5, 4, -1.5):
        yield Alternative(distance, size, abs(size) / 2, f"distance {plane} {abs(size)}", SPREAD, WIDER)
    if not layout.correlated[plane]:
        return
    for size in (1, 3):
        yield Alternative(uncoupled, size, size / 2, f"uncoupled {plane} {size}", CORRELATION, RELATED)
    yield from _shifts(common, (1, 3), f"common {plane}", NO_FEATURE)
    yield from _widenings(layout.channels + common, (1.5, 4), f"common spread {plane}", NO_FEATURE)


def _shifts(source: int, sizes: Sequence[float], family: str, feature: int) -> Iterator[Alternative]:
    for size in sizes:
        for sign, direction in ((1, UP), (-1, DOWN)):
            yield Alternative(source, sign * size, size / 2, f"{family} {size}", SHIFT, direction, feature)


def _widenings(source: int, factors: Sequence[float], family: str, feature: int) -> Iterator[Alternative]:
    for factor in factors:
        slope = (1 - factor**-2) / 2
        yield Alternative(source, slope, log(factor) / slope - 1, f"{family} {factor}", SPREAD, WIDER, feature)


def _calmer(mean: float, rarer: float) -> tuple[float, float]:
    """The Bernoulli likelihood ratio for moves having become `rarer` times rarer."""
    before = max(mean, 0.02)
    slope = log((1 - (1 - before) / rarer) / before) + log(rarer)
    return slope, log(rarer) / slope - mean
