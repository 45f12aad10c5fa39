"""What a load, a set point or a mode explains of the watched features.

    mean = φ(context) · W,        spread = exp(φ(context) · S)

Each term of φ is a product of two factors: 1, a hinge max(c − knot, 0), c − knot itself, or whether c is a
given value. A context that training never saw explains nothing, so its rows are not judged, and it is reported.
"""

from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Flags, Floats, Ints, compiled
from diffusum.core.segments import Segments
from diffusum.preprocess.notices import UNSEEN, as_notices

ONE, LINE, HINGE, EQUALS = range(4)
# A factor's numbers.
SHAPE, CONTEXT, KNOT, SCALE = range(4)
# A stream's words for each context; the values that it has reported follow.
_AGE, _FAMILIAR_ROWS, _REPORTED = range(3)
_REMEMBERED = 6
_WORDS = 3 + _REMEMBERED
_CLEARS_AFTER_ROWS = 30


class Context(NamedTuple):
    terms: Floats
    """[m, 2, 4] two factors each."""
    means: Floats
    """[m, d]"""
    log_spreads: Floats
    """[m + 2, d]; the last two rows are the least and the most that their sum is taken to be."""
    seen: Floats
    """[any, 3] a context, and the ends of a stretch of its values that training saw."""
    margins: Floats
    """[contexts] how near to a reported value another must be to be the same news."""

    @classmethod
    def none(cls, width: int) -> "Context":
        return cls(np.empty((0, 2, 4)), np.empty((0, width)), np.zeros((2, width)), np.empty((0, 3)), np.empty(0))

    @property
    def words(self) -> int:
        return _WORDS * len(self.margins)

    def spreads(self, basis: Floats) -> Floats:
        return np.asarray(np.exp(weighed(basis, self.log_spreads[:-2]).clip(*self.log_spreads[-2:])))


@compiled
def basis_of(contexts: Floats, terms: Floats) -> Floats:
    basis = np.ones((len(contexts), len(terms)))
    for t in range(len(contexts)):
        for m in range(len(terms)):
            for f in range(2):
                shape, beyond = terms[m, f, SHAPE], contexts[t, int(terms[m, f, CONTEXT])] - terms[m, f, KNOT]
                if shape != ONE:
                    basis[t, m] *= (
                        1.0 * (beyond == 0) if shape == EQUALS else 0.0 if shape == HINGE and beyond < 0 else beyond
                    ) / terms[m, f, SCALE]
    return basis


@compiled
def weighed(basis: Floats, weights: Floats) -> Floats:
    """basis @ weights, rounded alike at every batch size."""
    total = np.zeros((len(basis), weights.shape[1]))
    for t in range(len(basis)):
        for m in range(len(weights)):
            for j in range(weights.shape[1] if basis[t, m] else 0):
                total[t, j] += basis[t, m] * weights[m, j]
    return total


@compiled
def _is_news(own: Floats, value: float, margin: float) -> bool:
    for slot in range(min(int(own[_REPORTED]), _REMEMBERED)):
        if abs(value - own[3 + slot]) <= margin:
            return False
    own[3 + int(own[_REPORTED]) % _REMEMBERED] = value
    own[_REPORTED] += 1
    return True


@compiled
def check(contexts: Floats, states: Floats, at: int, segments: Segments, context: Context, usable: Flags) -> Ints:
    """Mark the rows whose every context is present and was seen in training, and give the notices."""
    found = [0][:0]
    for segment, owner in enumerate(segments.owners):
        for t in range(segments.bounds[segment], segments.bounds[segment + 1]):
            usable[t] = True
            for c in range(contexts.shape[1]):
                own, value, seen = states[owner, at + _WORDS * c : at + _WORDS * (c + 1)], contexts[t, c], False
                for i in range(len(context.seen)):
                    seen |= context.seen[i, 0] == c and context.seen[i, 1] <= value <= context.seen[i, 2]
                usable[t] &= seen
                news = not seen and not np.isnan(value) and _is_news(own, value, context.margins[c])
                own[_FAMILIAR_ROWS] = own[_FAMILIAR_ROWS] + 1 if seen and own[_AGE] else 0.0
                ended = own[_FAMILIAR_ROWS] >= _CLEARS_AFTER_ROWS
                if ended or (news and not own[_AGE]):
                    for entry in (t, c, UNSEEN, int(own[_AGE]), int(ended)):
                        found.append(entry)
                own[_AGE] = own[_AGE] + 1 if (news or own[_AGE]) and not ended else 0.0
    return as_notices(found)
