"""Kernels take many streams' rows in one batch, and twins take one stream's."""

import numpy as np

from diffusum.core.segments import Segments
from diffusum.preprocess.notices import each


class Interleaved:
    """So many streams of so many rows each, cut at random and shuffled. Each has an empty segment too."""

    def __init__(self, rng, streams, rows, cuts=12):
        lengths = [[0, *np.diff([0, *sorted(rng.integers(rows, size=cuts)), rows])] for _ in range(streams)]
        owners = rng.permutation(np.repeat(np.arange(streams), cuts + 2))
        sizes = [lengths[owner].pop(0) for owner in owners]
        self.segments = Segments(np.cumsum([0, *sizes]), owners)
        self.rows_of = [np.flatnonzero(np.repeat(owners, sizes) == stream) for stream in range(streams)]

    def mix(self, runs):
        """One batch, from each stream's rows."""
        together = np.concatenate(runs)
        batch = np.empty_like(together)
        batch[np.concatenate(self.rows_of)] = together
        return batch

    def last_segment(self, stream):
        return np.flatnonzero(self.segments.owners == stream)[-1]

    def notices_of(self, stream, notices):
        """One stream's notices, with its own numbers for the rows."""
        own = {t: index for index, t in enumerate(self.rows_of[stream].tolist())}
        return sorted((own[t], *rest) for t, *rest in each(notices) if t in own)
