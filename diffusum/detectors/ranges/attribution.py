"""Says what a `moving` stream's alarm was about, from its signals' ratios."""

from collections.abc import Sequence

import numpy as np

from diffusum.core.arrays import Floats
from diffusum.detectors import members
from diffusum.detectors.attribution import rank_features
from diffusum.detectors.members import DIRECTIONS, DOWN, NARROWER, STUCK, UP, WIDER
from diffusum.detectors.ranges import signals as signal
from diffusum.detectors.ranges.excursions import ORDINARY_RATIO, Watch
from diffusum.events import Feature

# A known change is named if its ratio comes this near to the largest.
_RIVAL = 0.8
# What the others don't explain of a feature also moves when one of them does, so it counts for less.
_GIVEN_OTHERS = 0.5


def explain(
    ratios: Floats, values: Floats, watch: Watch, names: Sequence[str], signatures: Sequence[list[Feature]]
) -> tuple[int, list[Feature]]:
    """The change and the features responsible. `values` are the row's signals, and `ratios` theirs, with a sign."""
    width, strength = watch.width, (np.abs(ratios) - ORDINARY_RATIO * min(np.abs(ratios).max(), 1)).clip(0)
    kinds = np.arange(len(ratios)) // width
    directions = np.where(ratios > 0, UP, DOWN)
    sizes = kinds == signal.STEP_SIZE
    directions[sizes] = np.where(ratios[sizes] > 0, WIDER, np.where(values[sizes] == 0, STUCK, NARROWER))
    directions[kinds == signal.STILL] = STUCK
    strength[kinds >= len(signal.KINDS)] *= _GIVEN_OTHERS
    of_features = watch.groups < width
    evidence = np.zeros((width, len(DIRECTIONS)))
    np.maximum.at(evidence, (watch.groups[of_features], directions[of_features]), strength[of_features])
    # A jump also makes the steps larger on average. Credit the cause.
    evidence[evidence[:, [UP, DOWN]].max(1) > 1 - ORDINARY_RATIO, WIDER] = 0
    features = rank_features(evidence, names)

    known = np.where(of_features, 0, ratios)
    if known.max() > 0 and known.max() >= _RIVAL * np.abs(ratios).max():
        change = int(watch.groups[known.argmax()]) - width
        return members.FIRST_KNOWN + change, signatures[change] or features
    return members.CHANGE_OF[DIRECTIONS.index(features[0].direction)] if features else members.SHIFT, features
