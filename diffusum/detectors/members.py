"""What each of a bank's K statistics looks for, and from that the explanation of an alarm."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import get_args, get_type_hints

import numpy as np

from diffusum.core.arrays import Floats, Ints
from diffusum.events import Feature

DIRECTIONS = get_args(get_type_hints(Feature)["direction"])
UP, DOWN, WIDER, NARROWER, STUCK, RELATED = range(6)

# A model's changes are these, followed by the known ones.
UNKNOWN_CHANGES = ("shift", "spread", "stuck", "correlation", "missing")
SHIFT, SPREAD, FROZEN, CORRELATION, MISSING = range(5)
FIRST_KNOWN = len(UNKNOWN_CHANGES)

NO_FEATURE = -1
_MOST_FEATURES_NAMED = 8
# The more specific account of an alarm is preferred when it has this part of the winner's evidence.
_RIVAL = 0.5
_BYSTANDER = 0.3
_OVER_A_PAIR = 0.7
_NEARLY = 0.95
_SUDDEN_ROWS = 1  # which can't show a spread
CHANGE_OF = {UP: SHIFT, DOWN: SHIFT, WIDER: SPREAD, NARROWER: SPREAD, STUCK: FROZEN, RELATED: CORRELATION}


@dataclass(frozen=True)
class Members:
    change: Ints  # [K]
    feature: Ints  # [K], NO_FEATURE for a member that reads the whole row
    partner: Ints  # [K] the second feature of a member that reads a pair
    direction: Ints  # [K]
    drain: Floats  # [K], see `cusum.scan`
    normal_mean: Floats  # [K] the mean of Z on held-out normal rows
    normal_spread: Floats  # [K] its standard deviation there; empty in bundle format 1

    @classmethod
    def for_known(cls, changes: Sequence[int], drain: Floats, normal_mean: Floats, normal_spread: Floats) -> "Members":
        nothing = np.zeros(len(changes), dtype=np.int64)
        return cls(
            np.array(changes, dtype=np.int64),
            nothing + NO_FEATURE,
            nothing + NO_FEATURE,
            nothing,
            drain,
            normal_mean,
            normal_spread,
        )

    def joined(self, other: "Members") -> "Members":
        return Members(*map(np.concatenate, zip(astuple(self), astuple(other), strict=True)))

    def __len__(self) -> int:
        return len(self.change)

    @cached_property
    def traits(self) -> Floats:
        """What `followups` needs to know of each member."""
        one_feature = (self.feature != NO_FEATURE) & (self.partner == NO_FEATURE)
        specific = one_feature | (self.change >= FIRST_KNOWN)
        groups = np.unique(np.where(one_feature, self.feature, -1 - self.change), return_inverse=True)[1]
        return np.array([self.normal_mean, self.normal_spread.clip(1e-9), groups, specific, one_feature], np.float64)

    @cached_property
    def _known(self) -> Ints:
        return np.flatnonzero(self.change >= FIRST_KNOWN)

    @cached_property
    def _credits(self) -> tuple[Ints, Ints]:
        """Members, and the cell of the evidence table [d, directions] that each speaks for."""
        features = np.stack([self.feature, self.partner])
        sides, members = np.nonzero(features != NO_FEATURE)
        return members, features[sides, members] * len(DIRECTIONS) + self.direction[members]

    def explain(
        self, sums: Floats, threshold: float, rows: int, names: Sequence[str], signatures: Sequence[list[Feature]]
    ) -> tuple[int, list[Feature]]:
        """The change that fired and the features responsible, from the sums at an alarm on `rows` rows of evidence.

        `signatures` holds the features in which each known change differed from normal in training.
        """
        winner = int(sums.argmax())
        change = int(self.change[winner])
        if len(self._known) == len(self):
            return change, signatures[change - FIRST_KNOWN]
        evidence = np.zeros((len(names), len(DIRECTIONS)))
        members, cells = self._credits
        np.maximum.at(evidence.reshape(-1), cells, sums[members])
        _prefer_simpler_accounts(evidence, threshold if rows > _SUDDEN_ROWS else 0)
        features = rank_features(evidence, names)

        if len(self._known):
            known = self._known[sums[self._known].argmax()]
            if sums[known] >= _RIVAL * sums[winner]:
                change = int(self.change[known])
                signature = signatures[change - FIRST_KNOWN]
                return change, signature if signature and evidence.max() < sums[known] else features

        # A member that reads the whole row says less than one feature's own, if that has evidence enough.
        lost_correlation = change == CORRELATION and self.feature[winner] == NO_FEATURE
        if features and evidence.max() >= _BYSTANDER * threshold:
            specific = CHANGE_OF[DIRECTIONS.index(features[0].direction)]
            change = change if lost_correlation and specific == SPREAD else specific
        return change, features


def _prefer_simpler_accounts(evidence: Floats, enough: float) -> None:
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
