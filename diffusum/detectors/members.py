"""What each of a bank's K statistics looks for."""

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
CHANGE_OF = {UP: SHIFT, DOWN: SHIFT, WIDER: SPREAD, NARROWER: SPREAD, STUCK: FROZEN, RELATED: CORRELATION}


@dataclass(frozen=True)
class Members:
    change: Ints  # [K]
    feature: Ints  # [K], NO_FEATURE for a member that reads the whole row
    partner: Ints  # [K] the second feature of a member that reads a pair
    direction: Ints  # [K]
    drain: Floats  # [K], see `cusum.drain_for`
    normal_mean: Floats  # [K] the mean of Z on held-out normal rows
    normal_spread: Floats  # [K] its standard deviation there, if known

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
    def known(self) -> Ints:
        return np.flatnonzero(self.change >= FIRST_KNOWN)

    @cached_property
    def credits(self) -> tuple[Ints, Ints]:
        """Members, and the cell of the evidence table [d, directions] that each speaks for."""
        features = np.stack([self.feature, self.partner])
        sides, members = np.nonzero(features != NO_FEATURE)
        return members, features[sides, members] * len(DIRECTIONS) + self.direction[members]
