"""Which change and which features an alarm is about, from its members' sums."""

from collections.abc import Sequence

import numpy as np

from diffusum.core.arrays import Floats
from diffusum.detectors.members import (
    CHANGE_OF,
    CORRELATION,
    DIRECTIONS,
    DOWN,
    FIRST_KNOWN,
    NO_FEATURE,
    RELATED,
    SPREAD,
    UP,
    WIDER,
    Members,
)
from diffusum.events import Feature

_MOST_FEATURES_NAMED = 8
# The more specific explanation of an alarm is preferred when it has this part of the winner's evidence.
_RIVAL = 0.5
_BYSTANDER = 0.3
_OVER_A_PAIR = 0.7
_NEARLY = 0.95
_SUDDEN_ROWS = 1  # which can't show a spread


def explain(
    members: Members,
    sums: Floats,
    threshold: float,
    rows: int,
    names: Sequence[str],
    signatures: Sequence[list[Feature]],
) -> tuple[int, list[Feature]]:
    """The change that fired and the features responsible, from the sums at an alarm on `rows` rows of evidence.

    `signatures` holds the features in which each known change differed from normal in training.
    """
    winner = int(sums.argmax())
    change = int(members.change[winner])
    if len(members.known) == len(members):
        return change, signatures[change - FIRST_KNOWN]
    evidence = np.zeros((len(names), len(DIRECTIONS)))
    credited, cells = members.credits
    np.maximum.at(evidence.reshape(-1), cells, sums[credited])
    _prefer_simpler_causes(evidence, threshold if rows > _SUDDEN_ROWS else 0)
    features = rank_features(evidence, names)

    if len(members.known):
        known = members.known[sums[members.known].argmax()]
        if sums[known] >= _RIVAL * sums[winner]:
            change = int(members.change[known])
            signature = signatures[change - FIRST_KNOWN]
            return change, signature if signature and evidence.max() < sums[known] else features

    # A member that reads the whole row says less than one feature's own, if that has evidence enough.
    lost_correlation = change == CORRELATION and members.feature[winner] == NO_FEATURE
    if features and evidence.max() >= _BYSTANDER * threshold:
        specific = CHANGE_OF[DIRECTIONS.index(features[0].direction)]
        change = change if lost_correlation and specific == SPREAD else specific
    return change, features


def _prefer_simpler_causes(evidence: Floats, enough: float) -> None:
    """A step also widens a feature's spread, and either inflates its products with others. Credit the cause.

    A one-sided move counts as a step if it has `enough` evidence, or nearly as much as the spread.
    """
    shift = evidence[:, [UP, DOWN]].max(1)
    one_sided = evidence[:, [UP, DOWN]].min(1) < _BYSTANDER * shift
    stepped = one_sided & (shift >= _NEARLY * np.minimum(evidence[:, WIDER], enough))
    for j in np.flatnonzero(stepped & (evidence[:, WIDER] > shift)):
        evidence[j, UP if evidence[j, UP] == shift[j] else DOWN], evidence[j, WIDER] = evidence[j, WIDER], 0
    if evidence[:, :RELATED].max() >= _OVER_A_PAIR * evidence[:, RELATED].max():
        evidence[:, RELATED] = 0


def rank_features(evidence: Floats, names: Sequence[str]) -> list[Feature]:
    """From evidence [d, directions]: the features that stand out, with shares that go as its square."""
    strength = evidence.max(1)
    order = np.argsort(-strength, kind="stable")[:_MOST_FEATURES_NAMED]
    order = order[strength[order] > _BYSTANDER * strength[order[0]]]
    weights = strength[order] ** 2
    shares = weights / max(weights.sum(), 1e-300)
    return [
        Feature(names[j], DIRECTIONS[evidence[j].argmax()], round(float(share), 4))
        for j, share in zip(order, shares, strict=True)
    ]
