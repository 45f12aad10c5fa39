"""What was left out of the training rows, by its row and column in the user's file."""

import numpy as np

from diffusum.bundle.manifest import LeftOut
from diffusum.training.preprocess.preparation import Prepared

_MOST_LISTED = 1000
_LONGEST_GLITCH_ROWS = 5


def listed(prepared: Prepared) -> tuple[int, list[LeftOut]]:
    """How many rows were touched, and their stretches. Those that overlap are merged."""
    data, touched = prepared.data, np.zeros(len(prepared.samples), bool)
    if not prepared.left_out:
        return 0, []
    numbers = np.concatenate([origin.numbers for origin in data.origins])
    several = len({origin.file for origin in data.origins}) > 1
    merged: list[tuple[int, int, bool, list[tuple[int, int]]]] = []
    for rank, (why, (start, stop, column)) in sorted(enumerate(prepared.left_out), key=lambda one: one[1][1].start):
        touched[start:stop], sentinel = True, why == "sentinel"
        if merged and start <= merged[-1][1] and sentinel == merged[-1][2]:
            merged[-1] = merged[-1][0], max(stop, merged[-1][1]), sentinel, [*merged[-1][3], (rank, column)]
        else:
            merged.append((start, stop, sentinel, [(rank, column)]))
    middles, found = np.nanmedian(data.samples.rows, axis=0), []
    for start, stop, _, ranked in merged[:_MOST_LISTED]:
        why = prepared.left_out[min(ranked)[0]][0]
        if why in ("glitch", "incident"):
            why = "glitch" if stop - start <= _LONGEST_GLITCH_ROWS else "incident"
        columns = list(dict.fromkeys(column for _, column in sorted(ranked)))
        values = data.samples.rows[start:stop, columns[0]]
        furthest = float(np.nan_to_num(values[np.nan_to_num(np.abs(values - middles[columns[0]])).argmax()]))
        first, last = int(numbers[start:stop].min()), int(numbers[start:stop].max())
        file = data.origins[int(np.searchsorted(data.samples.bounds, start, "right")) - 1].file if several else ""
        found.append(LeftOut(first, last, [data.features[column] for column in columns], why, furthest, file))
    return int(touched.sum()), found
