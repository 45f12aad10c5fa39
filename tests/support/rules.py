"""A stopping rule by itself, on Z that a test makes up."""

import numpy as np

from diffusum.core.schema import Schema
from diffusum.core.segments import Segments
from diffusum.core.state import HEADER, Streams, header_of
from diffusum.detectors.cusum import Cusum
from diffusum.detectors.members import FIRST_KNOWN, Members
from diffusum.detectors.rule import Scored


class Bank:
    """CUSUM over so many members. Without their `normal` mean and spread, it has one incident at a time."""

    def __init__(self, size, min_rows=1, normal=None):
        mean, spread = (np.full(size, value) for value in normal) if normal else (np.zeros(size), np.empty(0))
        members = Members.for_known(range(FIRST_KNOWN, FIRST_KNOWN + size), np.ones(size), mean, spread)
        self.rule = Cusum(members, (), (), width=0, lags=0, min_rows=min_rows)
        self.schema = Schema(HEADER | self.rule.sections)

    def fresh(self, threshold, latches, count=0):
        header = header_of(state := self.schema.blank())
        header.checksum, header.threshold = self.schema.checksum, threshold
        header.latches, header.count = latches, count
        return state

    def scan(self, z, states, segments=None):
        scored = Scored(z.astype(float), None, None)
        return self.rule.scan(scored, Streams(states), self.schema.at, segments or Segments.whole(len(z)))
