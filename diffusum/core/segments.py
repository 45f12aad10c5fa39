"""Which rows of a batch belong to which stream."""

from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Ints


class Segments(NamedTuple):
    """Rows `bounds[i]:bounds[i + 1]` of a batch belong to the stream whose state is `owners[i]`.

    A stream may own several segments; they are taken in order.
    """

    bounds: Ints
    owners: Ints

    @classmethod
    def whole(cls, rows: int) -> "Segments":
        return cls(np.array([0, rows], dtype=np.int64), np.zeros(1, dtype=np.int64))
