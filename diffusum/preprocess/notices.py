"""What is wrong with a column itself, and not with its level. A notice is (row, column, kind, age, ended)."""

import numpy as np

from diffusum.core.arrays import Ints, compiled

OUTAGE, INTERMITTENT, UNSEEN = range(3)
_FIELDS = 5


@compiled
def as_notices(entries: list[int]) -> Ints:
    notices = np.empty((len(entries) // _FIELDS, _FIELDS), np.int64)
    for i in range(len(entries)):
        notices[i // _FIELDS, i % _FIELDS] = entries[i]
    return notices
